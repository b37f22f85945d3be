import json
from http.client import HTTPResponse

import pytest

PING = b"GET /v2/ping HTTP/1.1\r\nHost: localhost\r\n"
SUBMIT = b"POST /checker/v1/queue/jobs/submission HTTP/1.1\r\nHost: localhost\r\n"
WORK = b'{"type": "demo", "payload": "\\r\\nUpgrade: h2c"}'
OFFER = b"Connection: Upgrade\r\nUpgrade: h2c\r\nContent-Length: %d\r\n\r\n" % len(WORK)


@pytest.fixture
def ask(start_server, connect):
    server = start_server()

    def ask(request):
        wire = connect(server)
        wire.send(request)
        with HTTPResponse(wire.sock) as reply:
            reply.begin()
            return reply.status, reply.reason, json.loads(reply.read() or "null")

    return ask


def test_a_head_within_the_limits_is_served_and_one_beyond_them_is_told_why(ask):
    def url(size):
        return b"GET %s HTTP/1.1\r\nHost: localhost\r\n\r\n" % b"/v2/ping?".ljust(size, b"a")

    for request in (url(8190), PING + b"X: %s\r\n" % (b"a" * 8189) * 99 + b"\r\n"):
        assert ask(request)[0] == 204
    for request, status, words in [
        (url(8191), 414, "8190"),
        (PING + b"X: %s\r\n\r\n" % (b"a" * 8190), 431, "8190"),
        (PING + b"X: a\r\n" * 100 + b"\r\n", 431, "100"),
        (PING + b"host: localhost\r\n\r\n", 400, "one Host"),
        (PING + b"Content-Type: a/b\r\n" * 2 + b"\r\n", 400, "one Content-Type"),
    ]:
        found, _, error = ask(request)
        assert (found, words in error["description"]) == (status, True)


def test_a_header_that_never_ends_is_cut_off(start_server, connect):
    wire = connect(start_server(env={"CHECKERQ_READ_TIMEOUT": 3600}))
    with pytest.raises(ConnectionError):
        wire.send(PING + b"X: " + b"a" * 50_000_000)


@pytest.mark.parametrize("before", [b"", b"\r\n"])
def test_an_offer_of_http_2_is_ignored_and_the_body_is_kept(ask, before):
    status, _, submission = ask(before + SUBMIT + OFFER + WORK)
    assert (status, submission["payload"]) == (201, "\r\nUpgrade: h2c")


def test_a_trailer_is_not_taken_for_a_header(ask):
    body = b"%x\r\n%s\r\n0\r\nOrigin: https://site.example\r\n\r\n" % (len(WORK), WORK)
    assert ask(SUBMIT + b"Transfer-Encoding: chunked\r\n\r\n" + body)[0] == 201


def test_the_list_of_versions_has_its_reason_phrase(ask):
    assert ask(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n")[:2] == (300, "Multiple Choices")
