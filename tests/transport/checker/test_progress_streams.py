"""Server-sent events and WebSockets, against real servers."""

import json
import socket
from contextlib import contextmanager

import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from tests.support.calls import CHECKER_QUEUE, QUEUE, ok
from tests.support.server import until

STARTED, FINISHED = {"command": "STARTED"}, {"command": "FINISHED"}
TASK = {"command": "TASK", "task_id": "line\nbreak é", "task_state": "FAILED"}
_HANG = 20


class Job:
    """A leased submission that has started."""

    def __init__(self, server):
        self.http = server.client()
        body = {"type": "essay", "payload": 1}
        submission = ok(self.http.post(f"{CHECKER_QUEUE}/submission", json=body), 201)
        ok(self.http.post(f"{CHECKER_QUEUE}/lease"), 201)
        self.url = submission["url"]
        self.link = submission["progress_url"].removeprefix(server.url)
        self.say(STARTED)

    def say(self, event):
        ok(self.http.post(f"{self.url}/progress", json=event), 204)

    def succeed(self):
        ok(self.http.patch(self.url, json={"state": "SUCCESS", "result": 1}), 204)


@contextmanager
def event_source(server, link, headers=None):
    def events(lines):
        fields = {}
        for line in lines:
            name, _, value = line.partition(": ")
            if value and name:
                fields[name] = value
            elif not line and fields:
                yield fields.get("id") or fields["event"], json.loads(fields["data"])
                fields = {}

    with server.client().stream("GET", link, headers=headers, timeout=_HANG) as reply:
        assert reply.status_code == 200
        yield events(reply.iter_lines())


def websocket(server, link):
    return connect(f"ws://{server.address}{link}", proxy=None, origin="https://lms.example")


def receive(ws):
    return json.loads(ws.recv(_HANG))


def closing_of(ws):
    with pytest.raises(ConnectionClosed) as closed:
        ws.recv(_HANG)
    return closed.value.rcvd.code, closed.value.rcvd.reason


def test_listeners_on_any_node_get_everything_however_late_they_come(
    server, start_server, store_uri
):
    job, other = Job(server), start_server("--store", store_uri)
    end = [("3", FINISHED), ("end", {"state": "SUCCESS"})]
    with event_source(other, job.link) as events, websocket(other, job.link) as ws:
        assert (next(events), receive(ws)) == (("1", STARTED), STARTED)
        ws.send("ReCodEx's page sends the job's id")
        ws.send(b"and anything else is ignored too")
        job.say(TASK)
        assert (next(events), receive(ws)) == (("2", TASK), TASK)
        job.succeed()
        assert list(events) == end
        assert (receive(ws), closing_of(ws)) == (FINISHED, (1000, "SUCCESS"))

    with websocket(server, job.link) as ws:
        assert list(map(json.loads, ws)) == [STARTED, TASK, FINISHED]
    everything = [("1", STARTED), ("2", TASK), *end]
    for last, rest in [("2", end), ("3", end[1:]), ("junk", everything)]:
        with event_source(server, job.link, {"Last-Event-ID": last}) as events:
            assert list(events) == rest


def test_quiet_listeners_outlast_the_timeouts_and_are_let_go_at_shutdown(start_server):
    timeouts = {"READ": 1, "IDLE": 1, "SHUTDOWN": 600}
    server = start_server(env={f"CHECKERQ_{name}_TIMEOUT": n for name, n in timeouts.items()})
    job = Job(server)
    with event_source(server, job.link) as events, websocket(server, job.link) as ws:
        assert (next(events), receive(ws)) == (("1", STARTED), STARTED)
        # A silent client's end shows that the timeouts have passed.
        with socket.create_connection(server.address.split(":"), _HANG) as silent:
            assert silent.recv(1) == b""
        job.say(TASK)
        assert (next(events), receive(ws)) == (("2", TASK), TASK)
        server.process.terminate()
        assert list(events) == []
        assert closing_of(ws) == (1001, "")
    assert server.process.wait(_HANG) == 0


def test_a_socket_that_cannot_follow_is_told_why(start_server):
    server = start_server()
    job, another = Job(server), Job(server)
    borrowed = f"{another.link.partition('?')[0]}?{job.link.partition('?')[2]}"
    with websocket(server, borrowed) as ws:
        assert closing_of(ws) == (4403, "bad_signature")
    with event_source(server, job.link) as events, websocket(server, job.link) as ws:
        assert (next(events), receive(ws)) == (("1", STARTED), STARTED)
        job.http.delete(QUEUE)
        assert list(events) == []
        assert closing_of(ws) == (1001, "")
    with websocket(server, job.link) as ws:
        assert closing_of(ws) == (4404, "not_found")


def test_a_listener_that_leaves_gives_up_its_place_among_the_waiting(start_server):
    server = start_server(env={"CHECKERQ_QUOTAS_LONG_POLLS": 1})
    job = Job(server)

    def poll():
        return job.http.get(f"{job.url}/progress?after=1&wait=0.001").status_code

    for listen, hear in ((event_source, next), (websocket, receive)):
        with listen(server, job.link) as listener:
            hear(listener)
            until(lambda: poll() == 429)
        until(lambda: poll() == 200)
