"""The worker's side of a job's supervisor process."""

import os
import secrets
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from checkerq.worker import control, supervisor
from checkerq.worker.channel import Channel
from checkerq.worker.faults import Interrupted, WorkerFault
from checkerq.worker.layout import Layout
from checkerq.worker.runs import cgroups
from checkerq.worker.runs.records import Rules

_SUPERVISE = (
    f"import sys; sys.path.append({str(Path(__file__).parents[2])!r}); "
    "from checkerq.worker.supervisor import main; main()"
)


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


class _Supervisor:
    def __init__(self) -> None:
        ours, theirs = socket.socketpair()
        self.channel = Channel(ours)
        try:
            self.process = subprocess.Popen(
                [sys.executable, "-I", "-S", "-c", _SUPERVISE],
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                # Some builds of Python cannot start without this variable.
                env={k: v for k, v in os.environ.items() if k == "LD_LIBRARY_PATH"},
                # The supervisor must survive a signal to the worker's whole process group.
                start_new_session=True,
            )
        except BaseException:
            ours.close()
            raise
        finally:
            theirs.close()

    def close(self) -> bool:
        """Return whether it has cleaned up after its job."""
        self.channel.close()
        return self.process.wait() == 0


class Supervisors:
    """Keeps those that have finished a job, since starting one costs more than a small job."""

    def __init__(self) -> None:
        self._idle: list[_Supervisor] = []
        self._lock, self._closed = threading.Lock(), False

    def take(self) -> _Supervisor:
        with self._lock:
            while self._idle:
                if (one := self._idle.pop()).process.poll() is None:
                    return one
                one.close()
        return _Supervisor()

    def give_back(self, one: _Supervisor) -> None:
        with self._lock:
            if self._closed:
                one.close()
            else:
                self._idle.append(one)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            while self._idle:
                self._idle.pop().close()


class JobProcess:
    """Entering creates an empty `folder`. Leaving kills the job's processes and removes it."""

    def __init__(self, supervisors: Supervisors) -> None:
        self.folder = Path(tempfile.gettempdir()).resolve() / f"checkerq-{secrets.token_hex(8)}"
        self._supervisors = supervisors
        self._group: int | None = None
        self._cgroups: Sequence[str] = ()
        self.is_idle = False
        """Whether no job has started, or the supervisor has reported its end."""

    def __enter__(self) -> Self:
        self._supervisor = self._supervisors.take()
        try:
            self._ask({"folder": str(self.folder)})
        except BaseException:
            self.__exit__()
            raise
        self.is_idle = True
        return self

    def __exit__(self, *_: object) -> None:
        if self.is_idle:
            with suppress(WorkerFault):
                self._ask({"finish": True})
                self._supervisors.give_back(self._supervisor)
                return
        if not self._supervisor.close():
            if self._group is not None:
                control.kill_group(self._group)
            cgroups.remove_all(self._cgroups, self.folder.name)
            supervisor.remove(self.folder)

    def start(
        self,
        argv: Sequence[str],
        env: Mapping[str, str],
        given: int,
        limits: Limits,
        rules: Rules,
        *,
        fork: bool = False,
    ) -> None:
        """`given` is the job's stdin, or with `fork` a connection to its template."""
        layout, self._cgroups, self.is_idle = Layout(self.folder), rules.cgroups, False
        paths = {"cwd": str(layout.work), "run_socket": str(layout.run_socket)}
        job = {"argv": argv, "env": env, "rules": vars(rules), **paths, **vars(limits)}
        answer = self._ask({**job, "fork": fork}, given)
        self._group = answer["pid"]
        if not answer["started"]:
            # The program may yet prove impossible to run, or may run and kill its supervisor.
            self._receive(None, if_dead=Interrupted)

    def limit_time(self, seconds: float) -> None:
        """Give a running process this long from now."""
        self._send({"seconds": seconds})

    def wait(self, seconds: float | None) -> JobExit | None:
        if (message := self._receive(seconds)) is None:
            return None
        self.is_idle = True
        for name in ("stdout", "stderr", "whole_stdout"):
            message[name] = message[name].encode("latin-1")
        return JobExit(**message)

    def _ask(self, message: object, *files: int) -> Any:
        self._send(message, *files)
        return self._receive(None)

    def _send(self, message: object, *files: int) -> None:
        try:
            self._supervisor.channel.send(message, files)
        except OSError:
            raise WorkerFault(supervisor.WATCHER_DIED) from None

    def _receive(self, seconds: float | None, if_dead: type[WorkerFault] = WorkerFault) -> Any:
        try:
            message = self._supervisor.channel.receive(seconds)
        except EOFError:
            raise if_dead(supervisor.WATCHER_DIED) from None
        if message and "error" in message:
            raise WorkerFault(message["error"])
        return message
