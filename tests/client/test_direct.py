"""The small requests that go past httpx behave as those that go through it."""

import gzip
import json
import socketserver
import ssl
import threading
from contextlib import ExitStack, closing, suppress
from http.client import parse_headers

import pytest
import trustme

from checkerq.client import Unreachable, bodies
from checkerq.client.connection import Connection
from tests.support.server import until

BODY = b'{"lost": []}'


def reply(body=BODY, head=b""):
    return b"HTTP/1.1 200 OK\r\n%bContent-Length: %d\r\n\r\n%b" % (head, len(body), body)


class Scripted(socketserver.StreamRequestHandler):
    """Gives the server's `replies` in turn. None after one of them hangs up."""

    def handle(self):
        server = self.server
        with suppress(OSError):
            while line := self.rfile.readline():
                headers = parse_headers(self.rfile)
                body = self.rfile.read(int(headers.get("Content-Length", 0)))
                server.seen.append((self.client_address, line, dict(headers), body))
                # Once the reply is out, another connection's thread may take the next one.
                answer, hangs_up = server.replies.pop(0), server.replies[:1] == [None]
                self.wfile.write(answer)
                if hangs_up:
                    self.request.shutdown(2)
                    del server.replies[0]
                    return


@pytest.fixture
def start():
    """Gives the server, and a function that makes one small request to it."""

    def start(*replies, tls=None, login="", home_head=b""):
        server = stack.enter_context(socketserver.ThreadingTCPServer(("127.0.0.1", 0), Scripted))
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        home = json.dumps({"resources": {"rel/heartbeat": {"href-template": "/beat/{name}"}}})
        server.replies, server.seen = [reply(home.encode(), home_head), *replies], []
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        stack.callback(server.shutdown)
        url = f"{'https' if tls else 'http'}://{login}127.0.0.1:{server.server_address[1]}"
        connection = stack.enter_context(closing(Connection(url, "key", "école", 0)))
        return server, lambda text="", **more: connection.once(
            "POST", "heartbeat", "a b\r\n", **bodies.encode({"text": text}), **more
        )

    with ExitStack() as stack:
        yield start


def test_it_sends_what_httpx_sends_and_keeps_its_connection(start):
    server, call = start(reply(), reply(), reply())
    for text in ("é", "é", "x" * 20_000):
        assert call(text, wait=1.5) == {"lost": []}
    home, first, second, large = server.seen
    assert (first == second, first[0] != home[0], large[0] == home[0]) == (True, True, True)
    assert first[1] == large[1] == b"POST /beat/a%20b%0D%0A?wait=1.5 HTTP/1.1\r\n"
    small, usual = ({k.lower(): v for k, v in seen[2].items()} for seen in (first, large))
    assert small == usual | {"content-length": "13"}
    assert json.loads(first[3]) == {"text": "é"}


@pytest.mark.parametrize(
    "script",
    [
        [b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nc\r\n%b\r\n0\r\n\r\n" % BODY],
        [b"HTTP/1.0 200 OK\r\n\r\n" + BODY, None],
        [b"HTTP/1.1 103 Early Hints\r\nContent-Encoding: gzip\r\n\r\n" + reply()],
        [reply(gzip.compress(BODY), b"Content-Encoding: gzip\r\n")],
        [reply(BODY + b" " * 500_000)],
        [reply(head=b"Connection: close\r\n"), None],
        [reply(), None],
    ],
    ids=["chunks", "no length", "a notice", "gzip", "large", "closed", "closed while idle"],
)
def test_every_form_of_reply_is_read_and_the_next_request_works(start, script):
    server, call = start(*script, reply())
    assert call() == {"lost": []}
    until(lambda: len(server.replies) == 1)
    assert call() == {"lost": []}


@pytest.mark.parametrize(
    ("script", "words"),
    [
        ([b"", None], "disconnected"),
        ([b"SSH-2.0\r\n"], "No answer"),
        ([reply()[:-3], None], "not as checkerq does"),
        ([reply(head=b"Content-Encoding: gzip\r\n")], "No answer"),
        ([b"HTTP/1.1 302 -\r\nLocation: //a.invalid/x\r\n\r\n", None], "to http://a.invalid."),
        ([b""], "timed out"),
    ],
)
def test_a_broken_reply_is_named_and_spoils_no_later_one(start, script, words):
    _, call = start(*script, reply())
    with pytest.raises(Unreachable, match=words):
        call(timeout=0.2 if words == "timed out" else 60)
    assert call() == {"lost": []}


def test_a_load_balancers_cookie_and_a_login_in_the_url_are_sent(start):
    for options, header, value in [
        ({"home_head": b"Set-Cookie: node=2; Path=/\r\n"}, "Cookie", "node=2"),
        ({"login": "a:b@"}, "Authorization", "Basic YTpi"),
    ]:
        server, call = start(reply(), **options)
        call()
        assert server.seen[1][2][header] == value


def test_the_servers_certificate_is_checked_for_each_connection(start, monkeypatch, tmp_path):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
    server, call = start(reply(), reply(head=b"Connection: close\r\n"), None, tls=context)
    assert call() == call() == {"lost": []}
    assert server.seen[1][0] == server.seen[2][0]
    authority.issue_cert("other.invalid").configure_cert(context)
    with pytest.raises(Unreachable, match="CERTIFICATE_VERIFY_FAILED"):
        call()
