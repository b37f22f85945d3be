"""`checkerq demo`."""

import os
import re
import signal
import subprocess
import sys
import tempfile
import textwrap
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import click

from checkerq.cli.output import say, table
from checkerq.cli.remote import connected
from checkerq.errors import Error

_GRADER = """\
import subprocess
import sys

CASES = {"double": [(0, 0), (2, 4), (-3, -6), (21, 42)]}


def grade(job):
    cases, passed = CASES[job.payload["exercise"]], 0
    for given, expected in cases:
        command = [sys.executable, "-I", "-S", job.files["answer.py"]]
        ran = subprocess.run(command, input=str(given), capture_output=True, text=True)
        passed += ran.stdout.strip() == str(expected)
    return {"score": passed / len(cases), "msg": f"{passed} of {len(cases)} tests pass"}
"""
_ANSWERS = (
    ("right", "double", "print(int(input()) * 2)"),
    ("half right", "double", "print(int(input()) ** 2)"),
    ("not Python", "double", "print(twice that"),
    ("broken grader", "triple", "print(int(input()) * 3)"),
)
_NEXT = """
A wrong answer is still SUCCESS: it was graded. A grader's fault is ERROR, and never a zero.
The server, the worker and their folder are gone now. To run your own:

  checkerq serve
  checkerq worker cs101 --function grader.py:grade
  checkerq submit cs101 answer.py --wait"""
_TIMEOUT = 60


@click.command()
def demo() -> None:
    """Start a server and a worker, grade a few answers and show the results."""
    # SIGTERM is treated like Ctrl-C, so that the processes and the folder are still removed.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="checkerq-demo-")))
        serve = ("serve", "--bind", "127.0.0.1:0", "--data", "data")
        url = stack.enter_context(_running(folder, r"is serving (\S+)\n", *serve))
        say(f"Started a server at {url}")
        (folder / "grader.py").write_text(_GRADER)
        work = ("worker", "demo", "--function", "grader.py:grade", "--url", url)
        stack.enter_context(_running(folder, "(Grading)", *work))
        click.echo(f"Started a worker with this grader.py:\n\n{textwrap.indent(_GRADER, '    ')}")
        table(_grade(url), ["answer", "code", "state", "score", "message"], as_json=False)
    click.echo(_NEXT)


def _grade(url: str) -> list[dict[str, object]]:
    rows: list[dict[str, object]] = []
    with connected(url, None, None, retry_for=10) as client:
        for label, exercise, code in _ANSWERS:
            sent = client.submit("demo", {"exercise": exercise}, files={"answer.py": code.encode()})
            ended = client.wait(sent.id, _TIMEOUT)
            if ended.result is None:
                raise Error(f"The demo's worker gave no result; the submission is {ended.state}.")
            message = ended.result.get("msg") or ended.result["error"]
            row = {"answer": label, "code": code, "state": ended.state, "message": message}
            rows.append(row | {"score": ended.result.get("score")})
    return rows


@contextmanager
def _running(folder: Path, ready: str, *arguments: str) -> Iterator[str]:
    """Run a checkerq command. When its output matches `ready`, yield the match's first group."""
    log = folder / f"{arguments[0]}.log"
    # The user's own settings could point the demo at a real store.
    variables = {k: v for k, v in os.environ.items() if not k.startswith("CHECKERQ_")}
    with log.open("wb") as sink:
        process = subprocess.Popen(
            [sys.executable, "-m", "checkerq", *arguments],
            cwd=folder,
            env=variables,
            stdin=subprocess.DEVNULL,
            stdout=sink,
            stderr=sink,
        )
    try:
        end = time.monotonic() + _TIMEOUT
        while not (found := re.search(ready, text := log.read_text(errors="replace"))):
            if process.poll() is not None or time.monotonic() > end:
                raise Error(f"`checkerq {arguments[0]}` did not start: {text.strip()[-500:]}")
            time.sleep(0.05)
        yield found[1]
    finally:
        process.terminate()
        process.wait()
