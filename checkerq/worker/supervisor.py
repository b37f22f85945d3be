"""A small process that runs jobs for the worker, one at a time, and outlives it to clean up.

For each job it makes the folder, starts the command, enforces the limits and reports. When the
worker has finished with the job, or dies even by `kill -9`, it ends the job and removes the folder.
No job's code runs in this process, so it carries nothing from one job to the next.
"""

import os
import select
import shutil
import signal
import socket
import subprocess
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

from checkerq.worker import control
from checkerq.worker.channel import Channel
from checkerq.worker.runs import cgroups
from checkerq.worker.runs.records import Rules

KEPT_BYTES = 256 << 10
MAX_PRINTED_RESULT_BYTES = 6 << 20
"""More than any server can be set to accept."""

GRADER_PROCESS_FACTOR = 4
"""A grader may start this many times the processes that one of its runs may."""
WATCHER_DIED = "The process that watched the job has died."
_FROZEN_SECONDS = 5
"""If this process wakes this late, the machine or the container was paused."""


class Capture:
    """Keeps the start and the end of a stream. The end matters because tracebacks are there."""

    def __init__(self) -> None:
        self.size, self._head, self._tail = 0, b"", b""
        self._whole = bytearray()

    def add(self, data: bytes) -> None:
        self.size += len(data)
        if self.size <= MAX_PRINTED_RESULT_BYTES:
            self._whole += data
        room = KEPT_BYTES // 2 - len(self._head)
        self._head += data[:room]
        self._tail = (self._tail + data[room:])[-KEPT_BYTES // 2 :]

    def text(self) -> str:
        missing = self.size - KEPT_BYTES
        gap = b"\n[%d bytes left out]\n" % missing if missing > 0 else b""
        # Latin-1 carries any bytes through JSON.
        return (self._head + gap + self._tail).decode("latin-1")

    def whole(self) -> str:
        """All of the stream, if `text` would leave out a part of what may be a result."""
        wanted = KEPT_BYTES < self.size <= MAX_PRINTED_RESULT_BYTES
        return self._whole.decode("latin-1") if wanted else ""


class RunServer:
    """Listens for the job's requests to run an answer. The first one starts the server."""

    def __init__(self, path: Path, rules: Rules, stack: ExitStack) -> None:
        self._root, self._rules, self._pid = path.parent, rules, 0
        self.listener = stack.enter_context(socket.socket(socket.AF_UNIX))
        # A socket's whole path may have only about 100 bytes.
        os.chdir(path.parent)
        self.listener.bind(path.name)
        os.chdir("/")
        self.listener.listen(64)
        self._troubles, self._report = _pipe(stack)

    def start(self) -> None:
        # Many graders run no answer, and this module is for Linux only.
        from checkerq.worker.runs import server

        if pid := os.fork():
            self._pid = pid
            self.listener.close()
            return
        try:
            control.die_with_parent()
            control.adopt_orphans()
            signal.set_wakeup_fd(-1)
            # The worker finds out that the supervisor has died when this socket closes.
            os.dup2(os.open(os.devnull, os.O_RDWR), 0)
            server.serve(self.listener, self._root, self._rules, self._write)
        finally:
            os._exit(1)

    def trouble(self) -> str:
        """Why a run failed through no fault of the answer. The grader may have ignored that."""
        if select.select([self._troubles], [], [], 0)[0]:
            return os.read(self._troubles, 4096).decode(errors="replace").partition("\n")[0]
        if self._pid and os.waitpid(self._pid, os.WNOHANG)[0]:
            return "The process that ran the answer has died."
        return ""

    def _write(self, cause: str) -> None:
        os.set_blocking(self._report, False)
        with suppress(BlockingIOError):
            os.write(self._report, " ".join(cause.split())[:500].encode(errors="replace") + b"\n")


class Spawned:
    """A job that is a new program, and a child of this process."""

    wakes: Sequence[int] = ()

    def __init__(
        self, start: dict[str, Any], worker: Channel, stdin: int, out: int, err: int
    ) -> None:
        def prepare() -> None:
            # The job gives its own id, because it could kill this process before Popen returns.
            announcing.send({"pid": os.getpid(), "started": False})
            control.confine(**start["confinement"])

        # In the child, the job's stdin takes the number of the worker's socket.
        with closing(_channel_on(worker.fileno())) as announcing:
            self._process = subprocess.Popen(
                start["argv"],
                env=start["env"],
                cwd=start["cwd"],
                stdin=stdin,
                stdout=out,
                stderr=err,
                start_new_session=True,
                preexec_fn=prepare,
            )
        self.pid = self._process.pid

    def has_ended(self) -> bool:
        return self._process.poll() is not None

    def kill(self) -> int:
        control.kill_group(self.pid)
        return self._process.wait()


class Forked:
    """A job that is forked from a template. Its parent there is at the other end of `reaper`."""

    def __init__(self, start: dict[str, Any], reaper: Channel, out: int, err: int) -> None:
        self._reaper, self.wakes = reaper, [reaper.fileno()]
        reaper.send(start, [out, err])
        if "pid" not in (forked := reaper.receive()):
            raise OSError("it died as it was forked")
        self.pid: int = forked["pid"]
        self._ending: dict[str, int] | None = None

    def has_ended(self) -> bool:
        self._ending = self._reaper.receive(0)
        return self._ending is not None

    def kill(self) -> int:
        if self._ending:
            return self._ending["status"]
        control.kill_group(self.pid)
        with suppress(OSError):
            self._reaper.send({"kill": True})
        return int(self._reaper.receive()["status"])


def remove(folder: Path) -> None:
    with suppress(RecursionError):
        shutil.rmtree(folder, ignore_errors=True)
    if os.path.lexists(folder) and not folder.is_symlink():
        # A job may leave folders that are locked, or nested deeper than Python will go.
        for command in (["chmod", "-R", "u+rwx"], ["rm", "-rf"]):
            subprocess.run([*command, folder], stdout=subprocess.DEVNULL, check=False)


def main() -> None:
    control.make_undumpable()
    control.adopt_orphans()
    signals, wake = os.pipe()
    os.set_blocking(wake, False)
    signal.set_wakeup_fd(wake, warn_on_full_buffer=False)
    for number in (signal.SIGCHLD, signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: None)
    with closing(Channel(socket.socket(fileno=0))) as worker, suppress(EOFError, ConnectionError):
        while True:
            _serve_job(worker, signals, Path(worker.receive()["folder"]))


def _serve_job(worker: Channel, signals: int, folder: Path) -> None:
    try:
        folder.mkdir(0o700)
    except OSError as error:
        worker.send({"error": f"The job's folder cannot be made: {error}."})
        raise EOFError from None
    try:
        worker.send({"ready": True})
        while "finish" not in (request := worker.receive()):
            # A new time limit may come for a job that has just ended.
            if "argv" in request:
                with ExitStack() as stack:
                    report = _run(worker, stack, signals, folder, request)
                worker.send(report)
    finally:
        remove(folder)
    worker.send({"finished": True})


def _run(
    worker: Channel, stack: ExitStack, signals: int, folder: Path, request: dict[str, Any]
) -> dict[str, object]:
    rules, most = Rules(**request["rules"]), request["output"]
    confinement = {name: request[name] for name in ("memory", "file_size")}
    start = {name: request[name] for name in ("argv", "env", "cwd")}
    start["confinement"] = {**confinement, "cgroups": rules.cgroups, "name": folder.name}
    # Signals that came between two jobs did no harm to this one.
    _pending(signals)
    job: Spawned | Forked
    try:
        [given] = worker.take_files()
        with ExitStack() as starting:
            starting.callback(os.close, given)
            (out, out_end), (err, err_end) = _pipe(stack), _pipe(stack)
            runs = RunServer(Path(request["run_socket"]), rules, stack)
            stack.callback(cgroups.remove_all, rules.cgroups, folder.name)
            cgroup = cgroups.Cgroup(rules.cgroups, folder.name)
            cgroup.create(request["memory"], rules.processes * GRADER_PROCESS_FACTOR)
            if request["fork"]:
                reaper = stack.enter_context(closing(_channel_on(given)))
                job = Forked(start, reaper, out_end, err_end)
            else:
                job = Spawned(start, worker, given, out_end, err_end)
    except (OSError, EOFError, subprocess.SubprocessError) as error:
        return {"error": f"The job cannot be started: {str(error) or 'it was not forked'}."}
    streams = {out: Capture(), err: Capture()}
    try:
        try:
            worker.send({"pid": job.pid, "started": True})
            reason = _watch(worker, job, streams, runs, signals, request["seconds"], most)
            trouble = runs.trouble()
        finally:
            status = job.kill()
    except EOFError:
        return {"error": WATCHER_DIED}
    finally:
        control.kill_children()
    while _total(streams) <= most and (ready := select.select(list(streams), [], [], 0)[0]):
        streams[ready[0]].add(os.read(ready[0], 1 << 16))
    reason = reason or ("output_limit" if _total(streams) > most else None)
    if status and cgroup.ran_out_of_memory():
        reason = reason or "memory_limit"
    return {
        "status": status,
        "kill_reason": reason,
        "stdout": streams[out].text(),
        "stderr": streams[err].text(),
        "whole_stdout": streams[out].whole(),
        "stdout_size": streams[out].size,
        "trouble": trouble,
    }


def _watch(
    worker: Channel,
    job: Spawned | Forked,
    streams: dict[int, Capture],
    runs: RunServer,
    signals: int,
    seconds: float,
    most: int,
) -> str | None:
    """Wait for the job. Return the reason to kill it, or None if it exits by itself."""
    listener, end = runs.listener.fileno(), time.monotonic() + seconds
    watched, was_frozen = [worker.fileno(), signals, listener, *job.wakes, *streams], False
    while not job.has_ended():
        if _total(streams) > most:
            return "output_limit"
        # A process that was started before its job arrived is given its time limit now.
        if message := worker.receive(0):
            end, was_frozen = time.monotonic() + message["seconds"], False
        now = time.monotonic()
        if now >= end:
            return "interrupted" if was_frozen else "time_limit"
        # The pipes never reach their end, since this process keeps the writing side open.
        ready = select.select(watched, [], [], min(end - now, 1))[0]
        if time.monotonic() - now > _FROZEN_SECONDS:
            was_frozen = True
            if listener not in watched:
                return "interrupted"  # A learner's program may have been judged too slow.
        for fd in ready:
            if fd == listener:
                watched.remove(listener)
                runs.start()
            elif fd in streams:
                streams[fd].add(os.read(fd, 1 << 16))
            elif fd == signals and _pending(signals):
                return "interrupted"
    # A signal to every process may have ended a part of the job, so its result may be wrong.
    return "interrupted" if _pending(signals) else None


def _pending(signals: int) -> set[int]:
    """The requests to stop that have come since the last call."""
    numbers = os.read(signals, 1 << 16) if select.select([signals], [], [], 0)[0] else b""
    return set(numbers) - {signal.SIGCHLD}


def _total(streams: dict[int, Capture]) -> int:
    return sum(stream.size for stream in streams.values())


def _channel_on(fd: int) -> Channel:
    return Channel(socket.socket(fileno=os.dup(fd)))


def _pipe(stack: ExitStack) -> tuple[int, int]:
    ends = os.pipe()
    for fd in ends:
        stack.callback(os.close, fd)
    return ends
