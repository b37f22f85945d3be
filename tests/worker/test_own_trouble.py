"""A worker's own trouble, or a proxy's, delays a grade and costs the submission nothing."""

import errno
import os
import resource
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import partial

import pytest

from checkerq.worker.faults import WorkerFault
from checkerq.worker.folder import Folder
from checkerq.worker.graders import Command
from checkerq.worker.loop import Worker
from checkerq.worker.process import Limits
from checkerq.worker.runner import Runner
from checkerq.worker.sandbox import environment
from checkerq.worker.slots import Launcher
from tests.support.proxy import PAGES, proxy_to
from tests.support.server import until
from tests.support.workers import graded, lines_in, write

GRADER = """
    import os, time
    from pathlib import Path
    import helper

    HERE = Path(__file__).parent

    def grade(job):
        with open(HERE / "runs", "a") as runs:
            runs.write(f"{os.getpid()} {os.getppid()}\\n")
        while isinstance(job.payload, str) and not (HERE / job.payload).exists():
            time.sleep(0.02)
        return 1
"""
FUNCTION = ("--function", "grader.py:grade")


@pytest.fixture(autouse=True)
def grader_files(tmp_path):
    write(tmp_path / "grader.py", GRADER)
    write(tmp_path / "helper.py", "")


@pytest.fixture
def proxy(shared_server):
    with proxy_to(shared_server) as proxy:
        yield proxy


@contextmanager
def away(path):
    moved = path.rename(path.with_name("moved"))
    yield
    moved.rename(path)


def running(folder, count=1):
    """The job's process and its supervisor, for each job."""
    until(lambda: len(lines_in(folder / "runs")) >= count, 60)
    return [int(pid) for line in lines_in(folder / "runs") for pid in line.split()]


def assert_graded_at_no_cost(client, sent):
    ended = client.wait(sent.id, 60)
    assert (ended.state, ended.result, ended.failures) == ("SUCCESS", 1, 0)


@pytest.fixture
def outlasts(shared_server, client, queue):
    def cause():
        listed = shared_server.client().get("/checker/v1/checker").json()["checkers"]
        # A worker that has just started may not be listed yet.
        return next((c.get("unhealthy", "") for c in listed if queue in c["queues"]), "")

    def outlasts(trouble, words):
        with trouble:
            sent = [client.submit(queue, None) for _ in range(2)]
            until(lambda: words in cause() and client.get(sent[0].id).state == "PENDING", 60)
            until(lambda: (why := client.get(sent[1].id).waiting) and words in why.description)
            assert not client.get(sent[1].id).attempts
        for submission in sent:
            assert_graded_at_no_cost(client, submission)
        until(lambda: not cause())

    return outlasts


def test_a_function_waits_for_its_folder_its_file_and_its_imports(
    shared_server, queue, start_worker, tmp_path, outlasts
):
    worker = start_worker(shared_server, queue, *FUNCTION)
    outlasts(away(worker.scratch), "folder cannot be made")
    outlasts(away(tmp_path / "grader.py"), "grader.py is gone")
    outlasts(away(tmp_path / "helper.py"), "No module named 'helper'")


def test_a_command_waits_for_its_programs_and_never_gives_a_zero_without_them(
    shared_server, queue, start_worker, tmp_path, outlasts
):
    (interpreter := tmp_path / "shell").symlink_to("/bin/sh")
    compiler = write(tmp_path / "compiler", "")
    script = write(tmp_path / "run", f"#!{interpreter}\ntest -e {compiler} && echo 1 || echo 0")
    script.chmod(0o700)
    check = f"test -e {compiler} || ! echo no compiler >&2"
    start_worker(shared_server, queue, "--check", check, "--", "./run")
    outlasts(away(script), "run is not there")
    outlasts(away(interpreter), "shell is not there")
    outlasts(away(compiler), "no compiler")


@pytest.mark.skipif(sys.platform != "linux" or os.getuid(), reason="only root may set its limits")
def test_a_worker_without_descriptors_waits_for_some(
    shared_server, client, queue, start_worker, outlasts, tmp_path
):
    @contextmanager
    def few_descriptors(pid):
        usual = resource.prlimit(pid, resource.RLIMIT_NOFILE)
        # That leaves enough for connections, but not for the six that starting a process needs.
        resource.prlimit(pid, resource.RLIMIT_NOFILE, (8, usual[1]))
        yield
        resource.prlimit(pid, resource.RLIMIT_NOFILE, usual)

    worker = start_worker(shared_server, queue, *FUNCTION, "--no-preload", fork=False)
    assert graded(client, queue).result == 1
    # With its idle supervisor, the worker could grade without starting any process itself.
    os.kill(running(tmp_path)[1], signal.SIGKILL)
    outlasts(few_descriptors(worker.process.pid), "Too many open files")


@pytest.mark.parametrize("lacking", ["threads", "processes"])
def test_a_worker_that_cannot_start_anything_waits_until_it_can(
    client, queue, monkeypatch, caplog, lacking
):
    start, signals = threading.Thread.start, []

    def start_no_job(thread):
        if thread.name.endswith("(_work)"):
            raise RuntimeError("no more threads")
        start(thread)

    def fork_fails(*_, **__):
        raise BlockingIOError(errno.EAGAIN, "no more processes")

    # Root is exempt from the limit on processes, so the system's refusals are imitated.
    if lacking == "threads":
        monkeypatch.setattr(threading.Thread, "start", start_no_job)
    else:
        monkeypatch.setattr("subprocess.Popen", fork_fails)
    launcher = Launcher(Limits(60, 1 << 30, 1000, 1000), environment({}))
    runner = Runner(Command(["echo", "1"]), launcher)
    worker = Worker(client, partial(client.lease, queue, wait=1), client.report_health, runner, 1)
    with closing(launcher.supervisors), ThreadPoolExecutor() as pool:
        ended = pool.submit(worker.run, signals.__len__)
        try:
            sent = client.submit(queue, None)
            until(lambda: client.get(sent.id).attempts, 60)
            assert f"no more {lacking}" in caplog.text
            monkeypatch.undo()
            assert_graded_at_no_cost(client, sent)
        finally:
            signals.append(signal.SIGTERM)
        ended.result()


@pytest.mark.parametrize(("blocks", "inodes"), [(3, 1000), (10**6, 0)])
def test_a_disk_without_bytes_or_inodes_is_full(tmp_path, monkeypatch, blocks, inodes):
    Folder(tmp_path).check()
    disk = os.statvfs_result((4096, 4096, 10**7, blocks, blocks, 10**6, inodes, inodes, 0, 255))
    monkeypatch.setattr(os, "statvfs", lambda _: disk)
    with pytest.raises(WorkerFault, match="is full"):
        Folder(tmp_path).check()


def test_a_killed_supervisor_costs_nothing(shared_server, client, queue, start_worker, tmp_path):
    start_worker(shared_server, queue, *FUNCTION)
    sent = client.submit(queue, "gate")
    os.kill(running(tmp_path)[1], signal.SIGKILL)
    running(tmp_path, 2)
    (tmp_path / "gate").touch()
    assert_graded_at_no_cost(client, sent)


def test_a_job_that_breaks_every_worker_still_ends(
    shared_server, client, queue, start_worker, tmp_path
):
    script = write(tmp_path / "run.sh", f"mv {tmp_path}/run.sh {tmp_path}/moved; echo 0")
    start_worker(shared_server, queue, "--", "sh", "./run.sh")
    sent = client.submit(queue, None)
    for tries in range(1, 6):
        until(lambda n=tries: len(client.get(sent.id).attempts) == n, 60)
        (tmp_path / "moved").rename(script)
    assert client.get(sent.id).reason == "attempts"


def test_a_proxys_pages_and_failed_downloads_cost_nothing(proxy, client, queue, start_worker):
    expired = (403, b'{"title": "Forbidden", "description": "Expired.", "code": "link_expired"}')
    missing = (404, b'{"title": "Not Found", "description": "No file.", "code": "not_found"}')
    proxy.faults = {
        "/lease": PAGES[:2],
        "/file/": [PAGES[-1], missing, expired],
        "PATCH": [PAGES[0], None, PAGES[-2], PAGES[-1]],
    }
    sent = client.submit(queue, None, files={"a": b"a"})
    start_worker(proxy, queue, *FUNCTION)
    assert_graded_at_no_cost(client, sent)
    assert not any(proxy.faults.values())
    assert [attempt.ending for attempt in client.get(sent.id).attempts] == ["released", "settled"]


def test_no_code_runs_until_the_server_has_heard_from_the_worker(
    proxy, client, queue, start_worker, tmp_path
):
    proxy.always = {"/heartbeat": (502, b""), "POST /checker/v1/submission": (502, b"")}
    proxy.always["POST /checker/v1/progress"] = (502, b"")
    start_worker(proxy, queue, *FUNCTION, "--heartbeat", 300)
    sent = client.submit(queue, None)
    until(lambda: sum("/heartbeat" in line for line in proxy.seen) > 5, 60)
    assert not lines_in(tmp_path / "runs")
    proxy.always = {}
    assert_graded_at_no_cost(client, sent)


def test_a_stopping_worker_still_delivers_a_finished_result(proxy, client, queue, start_worker):
    proxy.always = {"PATCH": (502, b"")}
    worker, sent = start_worker(proxy, queue, *FUNCTION), client.submit(queue, None)
    worker.says("Trying again")
    worker.process.terminate()
    worker.says("Waiting for the server")
    proxy.always = {}
    assert worker.process.wait(60) == 0
    assert client.get(sent.id).state == "SUCCESS"


def test_a_stuck_result_lets_one_more_job_start_and_a_stop_loses_neither(
    proxy, client, queue, start_worker, tmp_path
):
    proxy.always = {"PATCH": (502, b"")}
    sent = [client.submit(queue, None) for _ in range(3)]
    worker = start_worker(proxy, queue, *FUNCTION)
    until(lambda: proxy.seen.count(f"PATCH /checker/v1/submission/{sent[1].id}") > 2, 60)
    assert [client.get(one.id).state for one in sent] == ["LEASED", "LEASED", "PENDING"]
    worker.process.terminate()
    worker.says("Waiting for the server to take 2 results")
    proxy.always = {}
    assert worker.process.wait(60) == 0
    for one in sent[:2]:
        *seen, ended = client.follow(one.id)
        assert [event.command for event in seen] == ["DOWNLOADED", "STARTED", "ENDED", "FINISHED"]
        assert ended.state == "SUCCESS"


def test_a_stopping_worker_hands_back_a_job_that_waits_for_a_download(
    proxy, client, queue, start_worker
):
    proxy.always = {"/file/": (502, b"")}
    worker = start_worker(proxy, queue, *FUNCTION)
    sent = client.submit(queue, None, files={"a": b"a"})
    worker.says("Trying again")
    assert worker.stop() == 0
    assert [attempt.ending for attempt in client.get(sent.id).attempts] == ["released"]


def test_a_drain_lets_jobs_finish_until_a_second_signal(
    shared_server, client, queue, start_worker, tmp_path
):
    worker = start_worker(shared_server, queue, *FUNCTION, "--concurrency", 3, "--drain", 600)
    short, long = client.submit(queue, "gate"), client.submit(queue, "never")
    running(tmp_path, 2)
    os.killpg(worker.process.pid, signal.SIGTERM)
    worker.says("Draining")
    late = client.submit(queue, None)
    (tmp_path / "gate").touch()
    assert_graded_at_no_cost(client, short)
    assert client.get(long.id).state == "LEASED"
    assert worker.stop() == 0
    assert [(s.state, s.failures) for s in map(client.get, (long.id, late.id))] == [
        ("PENDING", 0)
    ] * 2
    assert len(lines_in(tmp_path / "runs")) == 2


@pytest.mark.parametrize(("seconds", "whole_service"), [(0.5, False), (600, True)])
def test_a_drain_hands_back_what_its_time_or_the_service_manager_ends(
    shared_server, client, queue, start_worker, tmp_path, seconds, whole_service
):
    worker = start_worker(shared_server, queue, *FUNCTION, "--drain", seconds)
    sent = client.submit(queue, "never")
    job, supervisor = running(tmp_path)
    for pid in [worker.process.pid, job, supervisor] if whole_service else [worker.process.pid]:
        os.kill(pid, signal.SIGTERM)
    assert worker.process.wait(60) == 0
    assert [attempt.ending for attempt in client.get(sent.id).attempts] == ["released"]
