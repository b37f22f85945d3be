"""The worker's side of a job's process. The supervisor is the other."""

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
from checkerq.worker.faults import Trouble


@dataclass(frozen=True)
class Limits:
    seconds: float
    memory: int
    output: int
    file_size: int


@dataclass(frozen=True)
class Ending:
    status: int
    """Negative for a signal."""
    cut: str | None
    """Why it was killed: time_limit, output_limit or interrupted."""
    stdout: bytes
    stderr: bytes


class JobProcess:
    """Entering gives an empty `folder`. Leaving ends all that was started, and removes it."""

    def __init__(self) -> None:
        self.folder = Path(tempfile.gettempdir()).resolve() / f"checkerq-{secrets.token_hex(8)}"
        self._group: int | None = None

    def __enter__(self) -> Self:
        self._supervisor = subprocess.Popen(
            [sys.executable, "-I", "-S", supervisor.__file__, self.folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            # Some builds of Python cannot start without this one.
            env={k: v for k, v in os.environ.items() if k == "LD_LIBRARY_PATH"},
            # Out of reach of whatever kills the worker's process group.
            start_new_session=True,
        )
        assert self._supervisor.stdin
        assert self._supervisor.stdout
        self._orders, self._news = self._supervisor.stdin, self._supervisor.stdout
        self._unread = b""
        try:
            self._hear(None)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._orders.close()
        self._news.close()
        if self._supervisor.wait() != 0:
            if self._group is not None:
                with suppress(OSError):
                    os.killpg(self._group, signal.SIGKILL)
            supervisor.remove(self.folder)

    def start(
        self, argv: Sequence[str], env: Mapping[str, str], cwd: Path, stdin: Path, limits: Limits
    ) -> None:
        order = {"argv": argv, "env": env, "cwd": str(cwd), "stdin": str(stdin), **asdict(limits)}
        data = json.dumps(order).encode() + b"\n"
        while data:
            data = data[self._orders.write(data) :]
        self._group = self._hear(None)["pid"]

    def wait(self, seconds: float | None) -> Ending | None:
        if (news := self._hear(seconds)) is None:
            return None
        stdout, stderr = (news[name].encode("latin-1") for name in ("stdout", "stderr"))
        return Ending(news["status"], news["cut"], stdout, stderr)

    def _hear(self, seconds: float | None) -> Any:
        # Not select.select, which fails on the high descriptors of a busy worker.
        poll = select.poll()
        poll.register(self._news, select.POLLIN)
        while b"\n" not in self._unread:
            if not poll.poll(None if seconds is None else seconds * 1000):
                return None
            if not (data := self._news.read(1 << 16)):
                raise Trouble("The process that watched the job has died.")
            self._unread += data
        line, _, self._unread = self._unread.partition(b"\n")
        if "trouble" in (news := json.loads(line)):
            raise Trouble(news["trouble"])
        return news
