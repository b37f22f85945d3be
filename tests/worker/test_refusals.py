"""A slip in the set-up stops the worker before it can fail anybody's submission."""

import subprocess
import sys

import pytest

from tests.support.server import refusal, run
from tests.support.workers import write


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "Give one of"),
        (["--function", "missing.py:grade"], "no file missing.py"),
        (["--function", "grader.py:garde"], "no attribute 'garde'"),
        (["--evalai", "."], "has none of"),
        (["--", "no-such-program"], "is not there"),
        (["--", "cat", "grader.py"], "Write ./grader.py"),
        (["--sandbox", "false", "--", "cat"], "sandbox did not start"),
        (["--memory-limit", "1K", "--function", "grader.py:grade"], "--memory-limit is only 1024"),
    ],
)
def test_it_refuses_to_start(shared_server, queue, tmp_path, arguments, words):
    write(tmp_path / "grader.py", "def grade(job): return 1")
    ended = run("worker", queue, "--url", shared_server.url, *arguments, cwd=tmp_path)
    assert words in refusal(ended)


def test_it_stops_when_the_server_refuses_to_lease(shared_server):
    ended = run("worker", "a//*", "--url", shared_server.url, "--", "cat")
    assert ended.returncode == 1
    assert "No queue can have a name" in ended.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    ("module", "unwanted"),
    [
        ("checkerq.cli", {"httpx", "checkerq.client", "checkerq.worker"}),
        ("checkerq.cli.serve", {"httpx", "checkerq.client", "checkerq.worker"}),
        ("checkerq.cli.recodex", {"httpx", "checkerq.client", "checkerq.worker"}),
        ("checkerq.worker.child", {"httpx", "msgspec", "click", "dataclasses", "typing"}),
        ("checkerq.worker.preloading.__main__", {"dataclasses", "typing", "socket"}),
    ],
)
def test_the_server_and_each_job_carry_no_needless_modules(module, unwanted):
    script = f"import sys, {module}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not unwanted.intersection(loaded)
