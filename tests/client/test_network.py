"""Proxies and certificates from the environment. Nothing here connects beyond loopback."""

import asyncio
import os
import ssl
import sys

import httpx
import pytest
import trustme

from checkerq.client.connection import Connection
from checkerq.client.errors import ClientError
from checkerq.client.network import proxy_kind
from tests.support.commands import Commands
from tests.support.mongod import free_port

REMOTE = "grade.invalid"


@pytest.fixture(autouse=True)
def _bare_environment(monkeypatch):
    for name in list(os.environ):
        if name.lower().endswith("_proxy") or name.startswith("SSL"):
            monkeypatch.delenv(name)
    monkeypatch.setitem(sys.modules, "socksio", None)


async def status_of(url):
    def call():
        connection = Connection(url, None, None, 0)
        try:
            return connection.send("GET", url).status_code
        finally:
            connection.close()

    return await asyncio.to_thread(call)


@pytest.mark.parametrize(
    ("exempt", "direct", "proxied"),
    [
        ("", "localhost 127.0.0.1:8888 127.8.0.1 [::1] 0.0.0.0", "example.org localhost.org"),
        ("fd00::/8, 10.0.0.0/8", "[fd12::1] 10.2.3.4", "[2001:db8::1] 192.0.2.1 example.org"),
        ("[2001:db8::1] 2001:db8::2", "[2001:db8::1] [2001:db8::2]:81", "[2001:db8::3]"),
        ("[2001:db8::1]:81,a.org:443", "[2001:db8::1]:81 a.org", "[2001:db8::1] a.org:81"),
        ("A.org,.b.org,*.c.org,https://d.org", "a.org x.a.org x.b.org x.c.org d.org", "xa.org"),
        ("*", "example.org 192.0.2.1", ""),
        ("[,::::,/,.,a:b,2.1,<local>", "", "example.org 192.0.2.1"),
    ],
)
def test_no_proxy_takes_names_addresses_networks_and_ports(exempt, direct, proxied):
    def kinds(hosts):
        proxies = {"http": "other", "all": "this", "no": exempt}
        return [proxy_kind(httpx.URL(f"https://{host}"), proxies) for host in hosts.split()]

    assert kinds(direct) == [None] * len(direct.split())
    assert kinds(proxied) == ["all"] * len(proxied.split())


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("NO_PROXY", "fd00::/8"),
        ("no_proxy", "[::1]"),
        ("ALL_PROXY", "socks5://127.0.0.1:1"),
        ("http_proxy", "http://[broken"),
        ("SSL_CERT_FILE", "absent.pem"),
    ],
)
async def test_loopback_needs_none_of_them(receiver, monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    assert await status_of(receiver.url) == 204


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("ALL_PROXY", "socks5://a:hunter2@127.0.0.1:1", "httpx[socks]"),
        ("https_proxy", "ftp://a:hunter2@127.0.0.1:1", "must be a URL"),
        ("HTTPS_PROXY", "http://a:hunter2@127.0.0.1:port", "must be a URL"),
        ("HTTPS_PROXY", "http://", "must be a URL"),
        ("SSL_CERT_FILE", "absent.pem", "No such file"),
        ("SSL_CERT_FILE", __file__, "no PEM certificate"),
    ],
)
def test_one_that_is_needed_and_unusable_is_named_in_a_line(name, value, words):
    commands = Commands(f"https://{REMOTE}", **{name: value})
    for command in (("queue", "list"), ("worker", "jobs", "--", "true")):
        line = commands.refusal(*command, status=2)
        assert (name in line, words in line, "hunter2" in line) == (True, True, False)


async def test_another_host_is_reached_through_the_proxy(receiver, monkeypatch):
    monkeypatch.setenv("HTTP_PROXY", f"127.0.0.1:{receiver.port}")
    assert await status_of(f"http://{REMOTE}/x") == 204
    assert receiver.received[0].path == f"http://{REMOTE}/x"
    monkeypatch.setenv("HTTP_PROXY", f"127.0.0.1:{free_port()}")
    with pytest.raises(ClientError, match="through the proxy in HTTP_PROXY"):
        await status_of(f"http://{REMOTE}/x")


async def test_only_a_trusted_certificate_is_accepted(start_receiver, monkeypatch, tmp_path):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    receiver = await start_receiver(tls=context)
    with pytest.raises(ClientError, match="CERTIFICATE_VERIFY_FAILED"):
        await status_of(receiver.url)
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
    assert await status_of(receiver.url) == 204
