"""A job may run before its parent has got past the fork. It has started all the same."""

import sys

import pytest

from checkerq.worker import process
from checkerq.worker.faults import Interrupted, WorkerFault
from tests.support.graders import grading
from tests.support.server import until
from tests.support.workers import is_running, write

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux preloads graders")

GRADER = """
    import os, subprocess, time

    TEMPLATE = os.getpid()
    os.register_at_fork({hook})

    def grade(job):
        with open(job.payload, "w") as file:
            file.write(str(subprocess.Popen(["sleep", "600"]).pid))
        os.kill(os.getppid(), 9)
        time.sleep(600)
"""


def forked(folder, hook):
    grader = write(folder / "grader" / "main.py", GRADER.format(hook=hook))
    return grading("--function", f"{grader}:grade")


def test_a_fork_that_kills_its_parent_at_once_is_interrupted_and_leaves_nothing(tmp_path):
    stall = "after_in_parent=lambda: os.getpid() == TEMPLATE or time.sleep(0.3)"
    with forked(tmp_path, stall) as grade:
        with pytest.raises(Interrupted, match="watched the job has died"):
            grade({}, str(tmp_path / "pid"))
        until(lambda: not is_running(int((tmp_path / "pid").read_text())))


def test_a_fork_that_dies_before_it_becomes_the_job_has_not_started(tmp_path):
    doomed = tmp_path / "doomed"
    is_job = f"os.getppid() != TEMPLATE and os.path.exists({str(doomed)!r})"
    with forked(tmp_path, f"after_in_child=lambda: {is_job} and os._exit(1)") as grade:
        doomed.touch()
        with pytest.raises(WorkerFault, match="died as it was forked") as raised:
            grade({}, str(tmp_path / "pid"))
    assert raised.type is WorkerFault


def test_a_command_that_kills_its_parent_at_once_is_interrupted_and_leaves_nothing(
    tmp_path, monkeypatch
):
    stall = "import os, time; os.register_at_fork(after_in_parent=lambda: time.sleep(0.3)); "
    monkeypatch.setattr(process, "_SUPERVISE", stall + process._SUPERVISE)
    script = f"sleep 600 & echo $! >{tmp_path}/pid; kill -9 $PPID; wait"
    with grading("--", "sh", "-c", script) as grade:
        with pytest.raises(Interrupted, match="watched the job has died"):
            grade({})
        until(lambda: not is_running(int((tmp_path / "pid").read_text())))
