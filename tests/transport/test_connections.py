"""What only a real socket shows: bodies that never end, and clients that hang up."""

import json
import socket
from contextlib import closing
from http.client import HTTPConnection

import pytest

from checkerq.transport.shared.forms import RESULT_ENVELOPE_BYTES
from tests.support.calls import CHECKER_QUEUE, QUEUE, bodies, ok, refused
from tests.support.server import zaqar_headers
from tests.support.stores import sqlite_only

BATCH = b'{"messages": [{"body": "x"}]}'
LIMITS = [
    ("PUT", QUEUE, 400, 65_536),
    ("POST", f"{QUEUE}/messages", 400, 262_144),
    ("POST", f"{QUEUE}/claims", 400, 65_536),
    ("PATCH", f"{QUEUE}/claims/1", 400, 65_536),
    ("POST", f"{CHECKER_QUEUE}/submission", 413, 4 << 20),
    ("POST", f"{CHECKER_QUEUE}/lease", 413, 65_536),
    ("PATCH", "/checker/v1/submission/1", 413, 4 << 20),
    ("PUT", "/checker/v1/submission/1", 413, 4 << 20),
]


def begin(server, method, path, headers):
    """Sends the head of a request, and leaves the body to the caller."""
    connection = HTTPConnection(server.address, timeout=20)
    connection.putrequest(method, path)
    for name, value in (zaqar_headers() | headers).items():
        connection.putheader(name, value)
    connection.endheaders()
    return closing(connection)


def chunk(data):
    return b"%x\r\n%s\r\n" % (len(data), data)


@sqlite_only
def test_an_oversize_body_is_refused_before_its_end_arrives(server):
    for method, path, status, limit in LIMITS:
        room = limit + RESULT_ENVELOPE_BYTES * path.endswith("/submission/1")
        for headers, start in [
            ({"Content-Length": str(10**9)}, b"{"),
            ({"Transfer-Encoding": "chunked"}, chunk(b" " * room) + chunk(b" ")),
        ]:
            with begin(server, method, path, headers) as connection:
                connection.send(start)
                with connection.getresponse() as reply:
                    assert reply.status == status, (method, path, headers)
                    assert str(limit) in json.load(reply)["description"]
    assert ok(server.client().get("/v1.1/queues"))["queues"] == []


@sqlite_only
def test_a_client_that_sends_all_of_an_oversize_body_still_reads_the_refusal(server):
    http = server.client()
    for method, path, status, limit in LIMITS:
        parts = [b"{", b" " * (limit + 1_000_000), b"}"]
        for content in (b"".join(parts), iter(parts)):
            refused(http.request(method, path, content=content), status, limit)
    assert ok(http.get("/v1.1/queues"))["queues"] == []


@sqlite_only
def test_a_chunked_body_of_exactly_the_limit_is_accepted(server):
    parts = [BATCH[:9], BATCH[9:], b" " * (262_144 - len(BATCH))]
    ok(server.client().post(f"{QUEUE}/messages", content=iter(parts)), 201)


@sqlite_only
def test_a_body_that_is_cut_off_stores_nothing(server):
    for headers, start in [
        ({"Content-Length": str(len(BATCH) + 1)}, BATCH),
        ({"Transfer-Encoding": "chunked"}, chunk(BATCH)),
    ]:
        with begin(server, "POST", f"{QUEUE}/messages", headers) as connection:
            connection.send(start)
            connection.sock.shutdown(socket.SHUT_WR)
            while connection.sock.recv(4096):
                pass
    http = server.client()
    ok(http.post(f"{QUEUE}/messages", json={"messages": [{"body": "whole"}]}), 201)
    assert bodies(ok(http.get(f"{QUEUE}/messages?echo=true"))["messages"]) == ["whole"]


@pytest.mark.parametrize("poll", [f"{QUEUE}/claims", f"{CHECKER_QUEUE}/lease"])
def test_a_waiter_that_hung_up_takes_nothing(server, poll):
    http = server.client()
    with begin(server, "POST", f"{poll}?wait=60", {"Content-Length": "0"}):
        # This goes through the store behind the waiter's first try, so the waiter has parked.
        ok(http.post(poll), 204)
    ok(http.post(poll), 204)
    work = {"type": "essay", "payload": "x"}
    url = ok(http.post(f"{CHECKER_QUEUE}/submission", json=work), 201)["url"]
    ok(http.post(poll), 201)
    assert "attempts" not in ok(http.get(url))
