import select
from contextlib import suppress
from http.client import IncompleteRead

import pytest

from checkerq.client import Client
from tests.support.server import until

SUBMIT = "/checker/v1/queue/jobs/submission"


def test_stalled_and_dripping_clients_are_cut_off_but_not_long_polls(start_server, connect):
    server = start_server(env={"CHECKERQ_READ_TIMEOUT": 1, "CHECKERQ_IDLE_TIMEOUT": 3600})
    parked, kept_alive, in_head, in_body, head_drip, body_drip = (connect(server) for _ in range(6))
    parked.begin("POST", "/checker/v1/queue/jobs/lease?wait=60")
    kept_alive.round_trip()
    for wire in (in_head, head_drip):
        wire.send(b"GET /v1.1 HTTP/1.1\r\nHost: localhost\r\nPadding: ")
    for wire in (in_body, body_drip):
        wire.begin("POST", SUBMIT, length=100_000)

    def drip():
        sockets = [head_drip.sock, body_drip.sock]
        still_open = set(sockets) - set(select.select(sockets, [], [], 0)[0])
        for sock in still_open:
            with suppress(ConnectionError):
                sock.send(b"1")
        return not still_open

    until(drip)
    for wire in (in_head, in_body):
        assert wire.sock.recv(12) == b"HTTP/1.1 408"
    kept_alive.round_trip()
    server.client().post(SUBMIT, json={"type": "demo", "payload": 1})
    assert parked.reply()[0] == 201


def test_a_slow_but_steady_upload_gets_through(start_server, connect):
    server = start_server(env={"CHECKERQ_READ_TIMEOUT": 2})
    steady, stalled = connect(server), connect(server)
    body = b'{"type": "demo", "payload": 1}'.ljust(2_000_000)
    steady.begin("POST", SUBMIT, length=len(body))
    stalled.begin("POST", SUBMIT, length=1)
    sent = 0
    # The stalled client's end shows that the timeout has passed for both.
    while not select.select([stalled.sock], [], [], 0.05)[0]:
        assert sent < len(body)
        steady.send(body[sent : sent + 2000])
        sent += 2000
    steady.send(body[sent:])
    assert steady.reply()[0] == 201


def begin_download(server, connect):
    with Client(server.url) as client:
        (file,) = client.submit("jobs", 1, files={"a": bytes(20_000_000)}).files
    wire = connect(server)
    wire.begin("GET", file.url.removeprefix(server.url))
    return wire.getresponse()


def test_a_reader_that_stops_is_cut_off(start_server, connect):
    server = start_server(env={"CHECKERQ_IDLE_TIMEOUT": 1, "CHECKERQ_SHUTDOWN_TIMEOUT": 3600})
    reply = begin_download(server, connect)
    # Unless the reader is cut off, stopping waits an hour for the download.
    assert server.stop() == 0
    with pytest.raises((IncompleteRead, ConnectionResetError)):
        reply.read()


def test_a_download_whose_file_goes_is_cut_short_with_one_line_in_the_log(start_server, connect):
    server = start_server()
    reply = begin_download(server, connect)
    server.client().delete("/v1.1/queues/jobs")
    with pytest.raises(IncompleteRead):
        reply.read()
    assert "cut short: The file is no longer kept." in server.output
