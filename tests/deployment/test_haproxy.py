import itertools
import time
from contextlib import closing
from functools import partial

import httpx
import pytest

from tests.support import haproxy
from tests.support.commands import Commands
from tests.support.server import until
from tests.support.threads import Background

QUEUE = "/checker/v1/queue/jobs"
BEHIND_A_PROXY = {
    "CHECKERQ_AUTH": "accounts",
    "CHECKERQ_TRUSTED_PROXIES": "127.0.0.1",
    # A slow machine lets leases lapse, which is not what is being tested.
    "CHECKERQ_GRADING_MAX_ATTEMPTS": 1000,
}


class Site:
    def __init__(self, start_server, uri, folder, *, distinct):
        haproxy.program()
        self._start = lambda *flags: start_server("--store", uri, *flags, env=BEHIND_A_PROXY)
        admin = ("root", "--project", "course", "--role", "admin", "--store", uri)
        self.key = Commands(None)("account", "add", *admin).strip()
        first = self._start()
        self.servers = {"one": first, "two": self._start() if distinct else first}
        self.proxy = haproxy.Haproxy(folder, self.servers.values())

    def restart(self, name):
        self.servers[name] = self._start("--bind", self.servers[name].address)

    def in_rotation(self, name):
        self.proxy.sees(name, status="UP", check_status="L7OK", check_code="204")

    def requests_sent_to(self, name):
        return int(self.proxy.stats(name)["lbtot"])


class Grading(Background):
    """Producers and checkers that retry as the docs tell them to."""

    def __init__(self, site):
        self.acknowledged, self.graded, self.retries = {}, [], 0
        self._site, self._numbers = site, itertools.count()

    def loops(self):
        return [partial(self._repeat, step) for step in [self._submit, self.grade] * 3]

    def progress(self):
        submitted, graded = len(self.acknowledged) + 10, len(self.graded) + 10
        until(lambda: len(self.acknowledged) > submitted and len(self.graded) > graded, 60)

    def grade(self, client):
        reply = self._send(client, "POST", f"{QUEUE}/lease", {"seconds": 2, "wait": 0.2})
        assert reply.status_code in (201, 204), reply.text
        for leased in reply.json()["submissions"] if reply.content else ():
            result = {"state": "SUCCESS", "result": {"of": leased["payload"]}}
            reply = self._send(client, "PATCH", leased["url"], result | {"lease": leased["lease"]})
            assert reply.status_code in (204, 409), reply.text
            self.graded.append(leased["id"])

    def _submit(self, client):
        number = next(self._numbers)
        body, key = {"type": "sum", "payload": number}, {"Idempotency-Key": str(number)}
        reply = self._send(client, "POST", f"{QUEUE}/submission", body, key)
        assert reply.status_code == 201, reply.text
        self.acknowledged[reply.json()["id"]] = number
        time.sleep(0.03)

    def _repeat(self, step):
        with self._site.proxy.client(self._site.key) as client:
            while not self.stopping.is_set():
                step(client)

    def _send(self, client, method, url, body, headers=None):
        def answered():
            try:
                reply = client.request(method, url, json=body, headers=headers)
                if reply.status_code not in (502, 503):
                    return reply
            except httpx.TransportError:
                pass
            self.retries += 1
            return None

        return until(answered)


@pytest.fixture
def site(request, start_server, new_database, tmp_path):
    site = Site(start_server, new_database(), tmp_path, distinct=getattr(request, "param", True))
    with closing(site.proxy):
        for name in site.servers:
            site.in_rotation(name)
        yield site


def submissions(client, **params):
    while True:
        page = client.get(f"{QUEUE}/submission", params={"limit": 100, **params}).json()
        yield from page["submissions"]
        if page["marker"] is None:
            return
        params["marker"] = page["marker"]


def test_a_server_that_stops_or_dies_under_load_leaves_the_rotation_and_loses_nothing(site):
    with Grading(site) as load:
        for name, end in (("one", "stop"), ("two", "kill")):
            before = site.requests_sent_to(name)
            load.progress()
            assert site.requests_sent_to(name) > before
            getattr(site.servers[name], end)()
            site.proxy.sees(name, status="DOWN")
            load.progress()
            sent, retries = site.requests_sent_to(name), load.retries
            load.progress()
            assert (site.requests_sent_to(name), load.retries) == (sent, retries)
            if name == "one":
                site.restart(name)
                site.in_rotation(name)

    with site.proxy.client(site.key) as client:
        until(lambda: load.grade(client) or not list(submissions(client, state="PENDING,LEASED")))
        stored = {s["id"]: client.get(s["url"]).json().get("result") for s in submissions(client)}
    assert stored == {id_: {"of": number} for id_, number in load.acknowledged.items()}


@pytest.mark.parametrize("site", [False], ids=["one server"], indirect=True)
def test_urls_are_the_proxys_whatever_the_client_says_was_forwarded(site):
    claims = {"Proto": "http", "Host": "elsewhere.invalid", "Prefix": "/elsewhere"}
    with site.proxy.client(site.key) as client:
        reply = client.get(QUEUE, headers={f"X-Forwarded-{k}": v for k, v in claims.items()})
    assert reply.json()["url"] == site.proxy.url + QUEUE
