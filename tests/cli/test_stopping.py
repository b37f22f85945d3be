import os
import signal
import sys

import pytest

# Longer than any test may run, so a server that waits for one of these fails the test.
PATIENT = {
    "CHECKERQ_SHUTDOWN_TIMEOUT": 3600,
    "CHECKERQ_IDLE_TIMEOUT": 3600,
    "CHECKERQ_LIMITS_MAX_WAIT": 3600,
}
MESSAGES = "/v1.1/queues/jobs/messages"
BATCH = b'{"messages": [{"body": "late"}]}'
SLOW_FORK = """
import os, time
from checkerq.cli import main
os.register_at_fork(after_in_child=lambda: time.sleep(1))
main()
"""


def test_sigterm_lets_a_request_in_flight_finish(start_server, connect):
    server = start_server(env=PATIENT)
    posting, idle = connect(server), connect(server)
    posting.begin("POST", MESSAGES, len(BATCH))
    posting.send(BATCH[:10])
    idle.round_trip()

    server.process.terminate()
    assert idle.is_dropped()
    posting.send(BATCH[10:])

    assert posting.reply()[0] == 201
    assert server.process.wait(60) == 0
    listed = start_server().client().get(MESSAGES).json()["messages"]
    assert [message["body"] for message in listed] == ["late"]


def test_sigterm_answers_every_kind_of_long_poll(start_server, connect):
    server = start_server(env=PATIENT)
    work = {"type": "demo", "payload": 1}
    submission = server.client().post("/checker/v1/queue/full/submission", json=work).json()
    claim, lease, watch = (connect(server) for _ in range(3))
    claim.begin("POST", "/v1.1/queues/empty/claims?wait=3600")
    lease.begin("POST", "/checker/v1/queue/empty/lease?wait=3600")
    watch.begin("GET", f"/checker/v1/submission/{submission['id']}?wait=3600")
    connect(server).round_trip()

    assert server.stop() == 0

    assert claim.reply() == lease.reply() == (204, None)
    status, document = watch.reply()
    assert (status, document["state"]) == (200, "PENDING")


@pytest.mark.parametrize("workers", [1, 2])
def test_idle_connections_do_not_hold_up_sigterm(start_server, connect, workers):
    server = start_server("--workers", workers, env=PATIENT)
    greeting = server.output
    connect(server)
    for _ in range(4):
        connect(server).round_trip()
    assert server.stop() == 0
    assert server.output == greeting


def test_a_request_that_never_ends_is_cut_off_at_the_shutdown_timeout(start_server, connect):
    server = start_server(env={**PATIENT, "CHECKERQ_SHUTDOWN_TIMEOUT": 1})
    stalled = connect(server)
    stalled.begin("POST", MESSAGES, len(BATCH))
    connect(server).round_trip()
    assert server.stop() == 0
    assert stalled.is_dropped()


def test_sigterm_reaches_a_worker_that_is_still_starting(start_server):
    server = start_server(env=PATIENT, command=(sys.executable, "-c", SLOW_FORK))
    assert server.stop() == 0


def test_ctrl_c_stops_the_server_quietly(start_server, connect):
    server = start_server(env=PATIENT, fork=False)
    greeting = server.output
    connect(server).begin("POST", "/v1.1/queues/empty/claims?wait=3600")
    connect(server).round_trip()
    os.killpg(server.process.pid, signal.SIGINT)
    assert server.process.wait(60) == 0
    assert server.output == greeting


def test_a_worker_stops_when_its_supervisor_is_killed(start_server, connect):
    server = start_server(env=PATIENT)
    parked = connect(server)
    parked.begin("POST", "/v1.1/queues/empty/claims?wait=3600")
    connect(server).round_trip()
    server.process.kill()
    with parked.getresponse() as response:
        assert (response.status, response.will_close) == (204, True)


def test_ctrl_c_does_not_wait_for_a_request_that_never_ends(start_server, connect):
    server = start_server(env={**PATIENT, "CHECKERQ_READ_TIMEOUT": 3600})
    connect(server).begin("POST", MESSAGES, len(BATCH))
    connect(server).round_trip()
    os.killpg(server.process.pid, signal.SIGINT)
    assert server.process.wait(60) == 0
