"""Real nginx on loopback, with the shipped configuration."""

import json
import os
import socket
import ssl
import subprocess
from contextlib import ExitStack, closing, contextmanager

import httpx
import pytest
import trustme
from websockets.sync import client as websockets

from tests.support.calls import ok
from tests.support.commands import Commands
from tests.support.haproxy import program
from tests.support.installs import ROOT
from tests.support.mongod import free_port
from tests.support.server import Server, until, zaqar_headers

NAME, QUEUE = "course-v1:Org+CS1/labs ü", "course-v1%3AOrg%2BCS1%2Flabs%20%C3%BC"
WORK = {"type": "essay", "payload": 1}
MAIN = """daemon off; master_process off; pid nginx.pid; error_log stderr; events {}
http {
    access_log off; client_body_temp_path t1; proxy_temp_path t2; fastcgi_temp_path t3;
    uwsgi_temp_path t4; scgi_temp_path t5;
    include site.conf;
}"""


class Site:
    """A server, and any number of nginx processes in front of it."""

    def __init__(self, folder, server, key):
        self.folder, self.server, self.key = folder, server, key
        authority, self.trust = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        authority.configure_trust(self.trust)
        authority.cert_pem.write_to_path(folder / "ca.pem")
        issued = authority.issue_cert("127.0.0.1")
        issued.cert_chain_pems[0].write_to_path(folder / "fullchain.pem")
        issued.private_key_pem.write_to_path(folder / "key.pem")

    @contextmanager
    def nginx(self, changes=(), port=None, prefix=""):
        """Gives a client whose base URL is nginx's."""
        port, text = port or free_port(), (ROOT / "etc/nginx.conf").read_text()
        for old, new in {
            "127.0.0.1:8888": self.server.address,
            "listen 443": f"listen 127.0.0.1:{port}",
            "/etc/checkerq/": f"{self.folder}/",
            "/var/log/nginx/": f"{self.folder}/",
            "location / ": f"location {prefix}/ ",
            **dict(changes),
        }.items():
            assert old in text
            text = text.replace(old, new)
        (self.folder / "site.conf").write_text(text)
        (self.folder / "nginx.conf").write_text(MAIN)
        command = [program("nginx"), "-e", "stderr", "-p", self.folder, "-c", "nginx.conf"]
        with ExitStack() as stack:
            process = stack.enter_context(subprocess.Popen(command))
            stack.callback(process.kill)
            until(lambda: _listens(process, port))
            yield stack.enter_context(
                httpx.Client(
                    base_url=f"https://127.0.0.1:{port}{prefix}",
                    headers={"X-Auth-Token": self.key, **zaqar_headers("course")},
                    verify=self.trust,
                    trust_env=False,
                    timeout=60,
                )
            )

    def commands(self, client):
        certificates = str(self.folder / "ca.pem")
        return Commands(str(client.base_url), CHECKERQ_KEY=self.key, SSL_CERT_FILE=certificates)


def _listens(process, port):
    assert process.poll() is None
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def serving(folder, **env):
    program("nginx")
    admin = ("root", "--project", "course", "--role", "admin", "--data", folder)
    key = Commands(None)("account", "add", *admin).strip()
    env = {"CHECKERQ_AUTH": "accounts", "CHECKERQ_TRUSTED_PROXIES": "127.0.0.1", **env}
    with closing(Server(["--bind", "127.0.0.1:0", "--data", folder], folder, env)) as server:
        yield Site(folder, server, key)
    assert "Traceback" not in server.output, server.output


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("nginx")) as site:
        yield site


def test_uploads_websockets_and_streams_pass_and_forged_headers_do_not(site):
    content, queue = os.urandom(3 << 20), "/checker/v1/queue/jobs"
    forged = {"X-Forwarded-Host": "other.invalid", "X-Forwarded-Prefix": "/other"}
    with site.nginx() as client:
        form = {"data": {"submission": json.dumps(WORK)}, "files": {"a.bin": content}}
        sent = ok(client.post(f"{queue}/submission", headers=forged, **form), 201)
        assert sent["url"].startswith(f"{client.base_url}/checker/v1/")
        assert client.get(sent["files"][0]["url"]).content == content
        ok(client.post(f"{queue}/lease"), 201)
        url = sent["progress_url"]
        with (
            websockets.connect(url.replace("https:", "wss:"), ssl=site.trust, proxy=None) as ws,
            client.stream("GET", url) as stream,
        ):
            ok(client.post(f"{sent['url']}/progress", json={"command": "STARTED"}), 204)
            assert "STARTED" in ws.recv(60)
            assert any("STARTED" in line for line in stream.iter_lines())
    logged = (site.folder / "checkerq.log").read_text()
    assert ("POST 201" in logged, "signature" in logged) == (True, False)


def test_commands_work_on_a_name_with_a_slash_even_if_nginx_decodes_it(site):
    stripping = {
        "proxy_pass http://checkerq;": "proxy_pass http://checkerq/;",
        'X-Forwarded-Prefix ""': "X-Forwarded-Prefix /grading",
    }
    with site.nginx(stripping, prefix="/grading") as client:
        checkerq = site.commands(client)
        sent = ok(client.post(f"/checker/v1/queue/{QUEUE}/submission", json=WORK), 201)
        assert "no queue" in checkerq.refusal("queue", "show", f"{NAME}/other")
        assert "must not end" in checkerq.refusal("queue", "delete", f"{NAME}/submission", "-y")
        assert sent["id"] in checkerq("submission", "list", NAME, "--state", "pending")
        checkerq("queue", "pause", NAME)
        assert json.loads(checkerq("queue", "show", NAME, "--json"))["settings"]["paused"]
        assert "pool default" in checkerq("queue", "move", NAME, "--cancel")
        assert "messages" in checkerq("quota", "show", "faculty/cs")
        checkerq("queue", "purge", NAME, "--yes")
        assert ok(client.get(sent["url"]))["reason"] == "cancelled"
        checkerq("queue", "delete", NAME, "--yes")
        checkerq("queue", "set", f"{NAME}/marks", "retention=1d")
        checkerq("queue", "delete", f"{NAME}/marks", "--yes")
        assert "no queue" in checkerq.refusal("queue", "show", f"{NAME}/marks")
        assert NAME not in checkerq("queue", "list")


def test_under_a_prefix_and_with_underscores_in_the_proxys_headers(tmp_path):
    port = free_port()
    env = {
        "CHECKERQ_PUBLIC_URL": f"https://127.0.0.1:{port}/grading",
        "CHECKERQ_AUTH": "proxy",
        "CHECKERQ_PROXY_PROJECT_HEADER": "X_Org",
        "CHECKERQ_PROXY_ROLES_HEADER": "Remote_Groups",
    }
    naming = "proxy_set_header X_Org physics; proxy_set_header Remote_Groups member;"
    changes = {"proxy_buffering off;": f"proxy_buffering off; {naming}"}
    with serving(tmp_path, **env) as site, site.nginx(changes, port, "/grading") as client:
        client.headers.update({"X_Org": "forged", "X-Org": "forged"})
        assert ok(client.get("/checker/v1/project"))["name"] == "physics"
        sent = ok(client.post(f"/checker/v1/queue/{QUEUE}/submission", json=WORK), 201)
        assert ok(client.get(sent["url"]))["queue"] == NAME
        assert ok(client.get(f"/v2/queues/{QUEUE}/stats"))["messages"]["free"] == 1
