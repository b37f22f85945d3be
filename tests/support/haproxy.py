"""Real HAProxy on loopback, with the shipped configuration."""

import csv
import os
import re
import shutil
import ssl
import subprocess
from contextlib import suppress

import httpx
import pytest
import trustme

from tests.support.installs import ROOT
from tests.support.mongod import free_port
from tests.support.server import until


def program(name="haproxy"):
    found = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    if found is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{name} is not installed")
    return found


class Haproxy:
    def __init__(self, folder, servers):
        front, self._stats = (f"127.0.0.1:{free_port()}" for _ in range(2))
        self.url = f"https://{front}"
        addresses = iter([front, *(server.address for server in servers), self._stats])
        shipped = (ROOT / "etc/haproxy.cfg").read_text()
        text, count = re.subn(
            r"(?m)^( +(?:bind|server \w+) )\S+", lambda line: line[1] + next(addresses), shipped
        )
        assert count == len(servers) + 2
        (folder / "haproxy.cfg").write_text(text)

        authority, self._trust = trustme.CA(), ssl.create_default_context()
        authority.configure_trust(self._trust)
        pem = authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem
        pem.write_to_path(folder / "checkerq.pem")

        self._log = folder / "haproxy.log"
        with self._log.open("w") as log:
            self._process = subprocess.Popen(
                [program(), "-db", "-f", folder / "haproxy.cfg"],
                env={"HAPROXY_KEEP_USER": "1"},
                stdout=log,
                stderr=log,
            )

    def client(self, key):
        headers = {"X-Auth-Token": key}
        return httpx.Client(
            base_url=self.url, headers=headers, verify=self._trust, trust_env=False, timeout=60
        )

    def stats(self, server):
        """HAProxy's row for a server; empty while it starts."""
        assert self._process.poll() is None, self._log.read_text()
        with suppress(httpx.TransportError):
            url = f"http://{self._stats}/;csv"
            page = httpx.get(url, trust_env=False, verify=self._trust).text
            return next(r for r in csv.DictReader(page.splitlines()) if r["svname"] == server)
        return {}

    def sees(self, server, **wanted):
        until(lambda: wanted.items() <= self.stats(server).items())

    def close(self):
        self._process.kill()
        self._process.wait()
