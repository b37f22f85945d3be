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


@dataclass(frozen=True)
class Limits:
    seconds: float
    memory: int
    output: int
    file_size: int


@dataclass(frozen=True)
class JobExit:
    status: int
    """The exit status, or the negative number of the signal that ended the job."""
    kill_reason: str | None
    """Why it was killed: time_limit, output_limit or interrupted."""
    stdout: bytes
    stderr: bytes
    long_json: bytes = b""
    """All of stdout, if it looks like JSON and `stdout` holds only its start and end."""


class JobProcess:
    """Entering creates an empty `folder`. Leaving kills the job's processes and removes it."""

    def __init__(self) -> None:
        self.folder = Path(tempfile.gettempdir()).resolve() / f"checkerq-{secrets.token_hex(8)}"
        self._group: int | None = None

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
            supervisor.remove(self.folder)

    def start(
        self, argv: Sequence[str], env: Mapping[str, str], cwd: Path, stdin: Path, limits: Limits
    ) -> None:
        job = {"argv": argv, "env": env, "cwd": str(cwd), "stdin": str(stdin), **asdict(limits)}
        data = json.dumps(job).encode() + b"\n"
        while data:
            data = data[self._requests.write(data) :]
        self._group = self._receive(None)["pid"]

    def wait(self, seconds: float | None) -> JobExit | None:
        if (message := self._receive(seconds)) is None:
            return None
        streams = (message[name].encode("latin-1") for name in ("stdout", "stderr", "long_json"))
        return JobExit(message["status"], message["kill_reason"], *streams)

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
