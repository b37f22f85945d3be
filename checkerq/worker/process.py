"""Starts a job's supervisor process, and exchanges lines of JSON with it."""

import json
import os
import secrets
import select
import signal
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

from checkerq.worker import supervisor
from checkerq.worker.faults import WorkerFault
from checkerq.worker.layout import Layout
from checkerq.worker.runs import cgroups
from checkerq.worker.runs.records import Rules


@dataclass(frozen=True)
class Limits:
    seconds: float
    memory: int | None
    output: int
    file_size: int


@dataclass(frozen=True)
class JobExit:
    status: int
    """The exit status, or the negative number of the signal that ended the job."""
    kill_reason: str | None
    """Why it was killed: time_limit, memory_limit, output_limit or interrupted."""
    stdout: bytes
    stderr: bytes
    whole_stdout: bytes
    """All of stdout, if `stdout` holds only its start and end and it could be a result."""
    stdout_size: int
    trouble: str
    """Why the worker could not do a run that the job asked for."""


class JobProcess:
    """Entering creates an empty `folder`. Leaving kills the job's processes and removes it."""

    def __init__(self) -> None:
        self.folder = Path(tempfile.gettempdir()).resolve() / f"checkerq-{secrets.token_hex(8)}"
        self._group: int | None = None
        self._cgroups: Sequence[str] = ()

    def __enter__(self) -> Self:
        self._supervisor = subprocess.Popen(
            [sys.executable, "-I", "-S", supervisor.__file__, self.folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            # Some builds of Python cannot start without this variable.
            env={k: v for k, v in os.environ.items() if k == "LD_LIBRARY_PATH"},
            # The supervisor must survive a signal to the worker's whole process group.
            start_new_session=True,
        )
        assert self._supervisor.stdin
        assert self._supervisor.stdout
        self._requests, self._replies = self._supervisor.stdin, self._supervisor.stdout
        self._unread = b""
        try:
            self._receive(None)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._requests.close()
        self._replies.close()
        if self._supervisor.wait() != 0:
            if self._group is not None:
                with suppress(OSError):
                    os.killpg(self._group, signal.SIGKILL)
            cgroups.remove_all(self._cgroups, self.folder.name)
            supervisor.remove(self.folder)

    def start(
        self, argv: Sequence[str], env: Mapping[str, str], stdin: Path, limits: Limits, rules: Rules
    ) -> None:
        layout, self._cgroups = Layout(self.folder), rules.cgroups
        paths = {"cwd": str(layout.work), "stdin": str(stdin), "run_socket": str(layout.run_socket)}
        job = {"argv": argv, "env": env, "rules": asdict(rules), **paths, **asdict(limits)}
        data = json.dumps(job).encode() + b"\n"
        while data:
            data = data[self._requests.write(data) :]
        self._group = self._receive(None)["pid"]

    def wait(self, seconds: float | None) -> JobExit | None:
        if (message := self._receive(seconds)) is None:
            return None
        for name in ("stdout", "stderr", "whole_stdout"):
            message[name] = message[name].encode("latin-1")
        return JobExit(**message)

    def _receive(self, seconds: float | None) -> Any:
        # select.select would fail on the high descriptor numbers that a busy worker has.
        poll = select.poll()
        poll.register(self._replies, select.POLLIN)
        while b"\n" not in self._unread:
            if not poll.poll(None if seconds is None else seconds * 1000):
                return None
            if not (data := self._replies.read(1 << 16)):
                raise WorkerFault("The process that watched the job has died.")
            self._unread += data
        line, _, self._unread = self._unread.partition(b"\n")
        if "error" in (message := json.loads(line)):
            raise WorkerFault(message["error"])
        return message
