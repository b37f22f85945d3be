"""One large file, from `checkerq submit` through a server and a worker to a grader.

A process's growth is its peak resident memory with the large file, less its peak with a small one.
"""

import hashlib
import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from tools.bench.http import Failed
from tools.processes.server import CHECKERQ, Server, environment

_QUEUE = "large-file"
_SMALL_BYTES = 1000
_GRADER = """\
import hashlib
from pathlib import Path

def grade(job):
    with job.files["data"].open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return {"sha256": digest, "status": Path("/proc/self/status").read_text()}
"""
# The command has gone by the time that anything else could read its peak.
_REPORTING_COMMAND = """\
import atexit, pathlib, sys
from checkerq.cli import main
atexit.register(lambda: sys.stderr.write(pathlib.Path("/proc/self/status").read_text()))
main()
"""


class Run(NamedTuple):
    intact: bool
    seconds: float
    peaks: dict[str, float]
    """Each process's peak resident memory so far, in MB."""


def measure(folder: Path, size: int, store: str | None) -> tuple[Run, Run]:
    """Returns the run with a small file, and the run with one of `size` bytes."""
    limits = {
        f"CHECKERQ_GRADING_MAX_{n}_BYTES": size + _SMALL_BYTES for n in ("FILE", "TOTAL_FILE")
    }
    with ExitStack() as stack:
        arguments = ["--bind", "127.0.0.1:0", *(["--store", store] if store else [])]
        server = Server(arguments, folder, limits | {"CHECKERQ_SPOOL": folder})
        stack.callback(server.kill)
        worker = stack.enter_context(_worker(server.url, folder))
        return _run(server, worker, folder, _SMALL_BYTES), _run(server, worker, folder, size)


@contextmanager
def _worker(url: str, folder: Path) -> Iterator[int]:
    (folder / "grader.py").write_text(_GRADER)
    command = [*CHECKERQ, "worker", _QUEUE, "--url", url, "--function", "grader.py:grade"]
    with (
        (folder / "worker.log").open("w") as log,
        subprocess.Popen(command, cwd=folder, env=environment(TMPDIR=folder), stderr=log) as worker,
    ):
        try:
            yield worker.pid
        finally:
            worker.terminate()


def _run(server: Server, worker: int, folder: Path, size: int) -> Run:
    digest, started = _write(folder / "data", size), time.monotonic()
    submission, status = _submit(server.url, folder)
    seconds, result, supervisor = (
        time.monotonic() - started,
        submission["result"],
        server.process.pid,
    )
    (child,) = Path(f"/proc/{supervisor}/task/{supervisor}/children").read_text().split()
    statuses = {
        "submit": status,
        "server's supervisor": _status(supervisor),
        "server": _status(child),
        "worker": _status(worker),
        "grader": result["status"],
    }
    peaks = {name: _peak_megabytes(text) for name, text in statuses.items()}
    return Run(result["sha256"] == digest, seconds, peaks)


def _write(path: Path, size: int) -> str:
    """The bytes are random, so that no store can compress them."""
    digest = hashlib.sha256()
    with path.open("wb") as file:
        while left := size - file.tell():
            file.write(block := os.urandom(min(left, 1 << 20)))
            digest.update(block)
    return digest.hexdigest()


def _submit(url: str, folder: Path) -> tuple[Any, str]:
    arguments = ["submit", _QUEUE, "data", "--wait", "--json", "--url", url]
    command = [sys.executable, "-c", _REPORTING_COMMAND, *arguments]
    done = subprocess.run(command, cwd=folder, env=environment(), capture_output=True, text=True)
    if done.returncode:
        raise Failed(f"The file was not graded: {done.stdout}{done.stderr.partition('Name:')[0]}")
    return json.loads(done.stdout), done.stderr


def _status(pid: int | str) -> str:
    return Path(f"/proc/{pid}/status").read_text()


def _peak_megabytes(status: str) -> float:
    return int(re.findall(r"VmHWM:\s+(\d+) kB", status)[0]) * 1024 / 1e6
