"""Work outlasts slow jobs, bad jobs, dead workers and server restarts."""

import pytest

from checkerq.client import Client
from tests.support.server import until
from tests.support.workers import graded, is_running, lines_in, output_of, write

GRADER = """
    import os, signal, subprocess, sys, time
    from pathlib import Path

    HERE = Path(__file__).parent

    def grade(job):
        if job.payload == "crash":
            os.kill(os.getpid(), signal.SIGSEGV)
        if job.payload == "hang":
            time.sleep(600)
        if job.payload == "flood":
            for _ in range(1024):
                sys.stdout.write("x" * 2**20)
        if job.payload == "gated":
            helper = subprocess.Popen(["sleep", "600"])
            with open(HERE / "runs", "a") as runs:
                runs.write(f"{os.getpid()} {helper.pid}\\n")
            while not (HERE / "gate").exists():
                time.sleep(0.02)
        return {"echo": job.payload}
"""
WORK = ("jobs", "--function", "grader.py:grade")


@pytest.fixture(autouse=True)
def grader(tmp_path):
    write(tmp_path / "grader.py", GRADER)


@pytest.fixture
def producer(server):
    with Client(server.url) as client:
        yield client


def first_run(folder):
    """The processes of the first gated job, once it is running."""
    return [int(pid) for pid in until(lambda: lines_in(folder / "runs"))[0].split()]


def test_a_job_of_five_lease_lengths_is_graded_once_while_a_rival_polls(
    server, producer, start_worker, tmp_path
):
    start_worker(server, *WORK, "--heartbeat", 1)
    sent = producer.submit("jobs", "gated")
    first_run(tmp_path)
    assert producer.lease("jobs", wait=5.2, checker="rival") is None
    (tmp_path / "gate").touch()
    ended = producer.wait(sent.id, 60)
    assert (ended.state, len(ended.attempts), len(lines_in(tmp_path / "runs"))) == ("SUCCESS", 1, 1)


def test_a_killed_workers_job_dies_with_it_and_is_graded_by_another(
    server, producer, start_worker, tmp_path
):
    doomed = start_worker(server, *WORK, "--heartbeat", 2, "--name", "doomed")
    sent = producer.submit("jobs", "gated")
    processes = first_run(tmp_path)
    assert all(map(is_running, processes))
    doomed.kill()
    until(lambda: not any(map(is_running, processes)) and not any(doomed.scratch.iterdir()))
    (tmp_path / "gate").touch()
    start_worker(server, *WORK, "--name", "heir")
    # Half of an ordinary lease, so only the heartbeat's lapse can have freed it.
    ended = producer.wait(sent.id, 30)
    assert (ended.state, [a.checker for a in ended.attempts]) == ("SUCCESS", ["doomed", "heir"])


def test_a_hang_a_crash_and_a_flood_end_with_reasons_and_hold_up_no_good_job(
    server, producer, start_worker
):
    worker = start_worker(server, *WORK, "--concurrency", 3, "--time-limit", 4)
    payloads = ["hang", *range(7), "crash", *range(7, 14), "flood", *range(14, 20)]
    sent = {payload: producer.submit("jobs", payload) for payload in payloads}
    ended = {payload: producer.wait(s.id, 60) for payload, s in sent.items()}
    assert [(ended[n].state, ended[n].result) for n in range(20)] == [
        ("SUCCESS", {"echo": n}) for n in range(20)
    ]
    for payload, reason, words in [
        ("hang", "time_limit", "more than 4 seconds"),
        ("crash", "crashed", "signal 11"),
        ("flood", "output_limit", "more than 16777216 bytes"),
    ]:
        assert (ended[payload].state, ended[payload].result["reason"]) == ("ERROR", reason)
        assert words in ended[payload].result["error"]
    kept = output_of(producer, ended["flood"])["stdout.txt"]
    assert len(kept) < 300_000
    assert b"bytes left out" in kept
    assert not worker.job_folders


def test_a_result_is_held_through_a_server_restart(start_server, start_worker, tmp_path):
    server = start_server()
    worker = start_worker(server, *WORK, "--heartbeat", 1)
    with Client(server.url) as producer:
        sent = producer.submit("jobs", "gated")
        first_run(tmp_path)
        server.kill()
        (tmp_path / "gate").touch()
        worker.says("Trying again")
        start_server("--bind", server.address)
        assert producer.wait(sent.id, 60).result == {"echo": "gated"}
        assert len(lines_in(tmp_path / "runs")) == 1
        assert graded(producer, "jobs", "next").state == "SUCCESS"


def test_sigterm_hands_all_work_back_as_no_failure(
    shared_server, client, queue, start_worker, tmp_path
):
    worker = start_worker(shared_server, queue, *WORK[1:], "--concurrency", 2)
    sent = [client.submit(queue, "gated") for _ in range(3)]
    until(lambda: len(lines_in(tmp_path / "runs")) == 2)
    assert worker.stop() == 0
    after = [client.get(submission.id) for submission in sent]
    assert [(s.state, s.failures) for s in after] == [("PENDING", 0)] * 3
    assert [len(s.attempts) for s in after] == [1, 1, 0]
    assert not any(map(is_running, first_run(tmp_path)))
    assert not any(worker.scratch.iterdir())


def test_a_cancelled_job_is_stopped(shared_server, client, queue, start_worker, tmp_path):
    start_worker(shared_server, queue, *WORK[1:], "--heartbeat", 1)
    sent = client.submit(queue, "gated")
    processes = first_run(tmp_path)
    client.cancel(sent.id)
    assert graded(client, queue, "next").state == "SUCCESS"
    assert not any(map(is_running, processes))


def test_a_queues_limit_on_run_time_ends_a_job_with_a_reason(
    shared_server, client, queue, start_worker
):
    settings = shared_server.client().patch(
        f"/checker/v1/queue/{queue}", json={"max_run_seconds": 2}
    )
    assert settings.status_code == 204
    start_worker(shared_server, queue, *WORK[1:])
    assert graded(client, queue, "hang").result["reason"] == "time_limit"
