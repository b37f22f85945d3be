import io
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from checkerq.client import Client, Unreachable
from tests.support.server import until


class Relay(BaseHTTPRequestHandler):
    """Passes requests on to the real server. Each of `faults` spoils one write."""

    def relay(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        faults = self.server.faults
        fault = faults.pop(0) if faults and self.command != "GET" else None
        if fault == "busy" or (self.server.deaf and self.path.endswith("/heartbeat")):
            return self.send_error(503)
        reply = self.server.upstream.request(
            self.command, self.path, content=body, headers=dict(self.headers)
        )
        if fault != "lost reply":
            self.send_response(reply.status_code)
            self.end_headers()
            self.wfile.write(reply.content)
        return None

    do_GET = do_POST = do_PATCH = relay

    def log_message(self, *_):
        pass


@pytest.fixture
def relay(shared_server):
    with ThreadingHTTPServer(("127.0.0.1", 0), Relay) as relay:
        relay.upstream, relay.faults, relay.deaf = shared_server.client(), [], False
        threading.Thread(target=relay.serve_forever, args=[0.01]).start()
        with Client(f"http://127.0.0.1:{relay.server_port}") as relay.client:
            yield relay
        relay.shutdown()


@pytest.mark.parametrize("files", [None, {"a.txt": b"a", "b.txt": io.BytesIO(b"b")}])
def test_a_submission_whose_reply_was_lost_is_made_once(relay, client, queue, files):
    relay.faults += ["busy", "lost reply"]
    sent = relay.client.submit(queue, 1, files=files)
    assert not relay.faults
    with client.lease(queue) as lease:
        assert lease.submission.id == sent.id
        assert client.lease(queue, wait=0) is None


def test_a_result_whose_reply_was_lost_counts_as_delivered(relay, client, queue):
    sent = client.submit(queue, 1)
    with relay.client.lease(queue, heartbeat=300) as lease:
        relay.faults.append("lost reply")
        lease.succeed({"score": 1}, {"out": b"x"})
    assert (relay.faults, lease.lost, client.get(sent.id).result) == ([], None, {"score": 1})


def test_after_an_outage_a_client_does_not_lease_its_own_work_again(relay, client, queue):
    sent, relay.deaf = client.submit(queue, 1), True
    with relay.client.lease(queue, heartbeat=1) as lease:
        until(lambda: client.get(sent.id).state == "PENDING")
        relay.deaf = False
        assert relay.client.lease(queue, wait=0) is None
        lease.succeed(1)


def test_pauses_grow_to_a_bound_and_end_in_an_error_without_the_password(monkeypatch):
    pauses = []
    monkeypatch.setattr("checkerq.client.connection.time", FakeTime(pauses))
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        url = f"http://me:hunter2@127.0.0.1:{silent.getsockname()[1]}"
        with Client(url, retry_for=100) as client, pytest.raises(Unreachable) as failure:
            client.get("x")
    assert "hunter2" not in str(failure.value)
    assert pauses[0] <= 0.1
    assert 2.5 <= max(pauses) <= 5
    assert sum(pauses) == pytest.approx(100)


class FakeTime:
    def __init__(self, pauses):
        self.sleep, self.monotonic = pauses.append, lambda: sum(pauses)
