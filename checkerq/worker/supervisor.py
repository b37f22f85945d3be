"""A small process that runs one job for the worker, and cleans up even if the worker dies.

It makes the job's folder, runs the command that the worker sends on stdin, enforces the limits
and reports on stdout. When stdin closes, as it does even on `kill -9`, it ends the job and removes
the folder. A new one starts for every job, so it imports little. It loads `runs` only for a job
that needs it.
"""

import ctypes
import json
import os
import resource
import select
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

KEPT_BYTES = 256 << 10
MAX_PRINTED_RESULT_BYTES = 6 << 20
"""More than any server can be set to accept."""

GRADER_PROCESS_FACTOR = 4
"""A grader may start this many times the processes that one of its runs may."""
_FROZEN_SECONDS = 5
"""If this process wakes this late, the machine or the container was paused."""
_SET_PDEATHSIG, _SET_DUMPABLE, _SET_CHILD_SUBREAPER = 1, 4, 36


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

    def __init__(self, path: Path, rules: "dict[str, Any]") -> None:
        self._root, self._rules, self._pid = path.parent, rules, 0
        self.listener = socket.socket(socket.AF_UNIX)
        # A socket's whole path may have only about 100 bytes.
        os.chdir(path.parent)
        self.listener.bind(path.name)
        os.chdir("/")
        self.listener.listen(64)
        self._troubles, self._report = os.pipe()

    def start(self) -> None:
        if pid := os.fork():
            self._pid = pid
            self.listener.close()
            return
        try:
            _prctl(_SET_PDEATHSIG, signal.SIGKILL)
            _prctl(_SET_CHILD_SUBREAPER, 1)
            signal.set_wakeup_fd(-1)
            # The worker finds out that the supervisor has died when these pipes close.
            for fd in (0, 1):
                os.dup2(os.open(os.devnull, os.O_RDWR), fd)
            from checkerq.worker.runs import records, server

            server.serve(self.listener, self._root, records.Rules(**self._rules), self._write)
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


def make_undumpable() -> None:
    """On Linux, hide this process's environment and memory from all processes except root's."""
    _prctl(_SET_DUMPABLE, 0)


def remove(folder: Path) -> None:
    with suppress(RecursionError):
        shutil.rmtree(folder, ignore_errors=True)
    if os.path.lexists(folder) and not folder.is_symlink():
        # A job may leave folders that are locked, or nested deeper than Python will go.
        for command in (["chmod", "-R", "u+rwx"], ["rm", "-rf"]):
            subprocess.run([*command, folder], stdout=subprocess.DEVNULL, check=False)


def main(folder: Path) -> None:
    make_undumpable()
    # Orphans become children of this process, so it finds even those that left the job's group.
    _prctl(_SET_CHILD_SUBREAPER, 1)
    signals, wake = os.pipe()
    os.set_blocking(wake, False)
    signal.set_wakeup_fd(wake, warn_on_full_buffer=False)
    for number in (signal.SIGCHLD, signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: None)
    try:
        folder.mkdir(0o700)
    except OSError as error:
        _send(error=f"The job's folder cannot be made: {error}.")
        return
    try:
        _send(ready=True)
        if (request := sys.stdin.buffer.readline()).endswith(b"\n"):
            with ExitStack() as stack:
                _run(stack, signals, folder, **json.loads(request))
            sys.stdin.buffer.read()
    finally:
        remove(folder)


def _run(
    stack: ExitStack,
    signals: int,
    folder: Path,
    argv: list[str],
    env: dict[str, str],
    cwd: str,
    stdin: str,
    seconds: float,
    memory: int | None,
    output: int,
    file_size: int,
    run_socket: str,
    rules: "dict[str, Any]",
) -> None:
    cgroup = None

    def confine() -> None:
        _prctl(_SET_PDEATHSIG, signal.SIGKILL)
        _limit(resource.RLIMIT_CORE, 0)
        _limit(resource.RLIMIT_FSIZE, file_size)
        if cgroup:
            cgroup.add(os.getpid())
        # The address space is not limited, as Java, Go and BLAS reserve far more than they use.
        if memory and sys.platform == "linux" and not (cgroup and cgroup.limits_memory):
            _limit(resource.RLIMIT_DATA, memory)

    (out, out_end), (err, err_end) = os.pipe(), os.pipe()
    try:
        runs = RunServer(Path(run_socket), rules)
        if rules["cgroups"]:
            from checkerq.worker.runs import cgroups

            stack.callback(cgroups.remove_all, rules["cgroups"], folder.name)
            cgroup = cgroups.Cgroup(rules["cgroups"], folder.name)
            cgroup.create(memory, rules["processes"] * GRADER_PROCESS_FACTOR)
        with Path(stdin).open("rb") as source:
            job = subprocess.Popen(
                argv,
                env=env,
                cwd=cwd,
                stdin=source,
                stdout=out_end,
                stderr=err_end,
                start_new_session=True,
                preexec_fn=confine,
            )
    except (OSError, subprocess.SubprocessError) as error:
        _send(error=f"The job cannot be started: {error}.")
        return
    streams = {out: Capture(), err: Capture()}
    try:
        _send(pid=job.pid)
        reason = _watch(job, streams, runs, signals, time.monotonic() + seconds, output)
        trouble = runs.trouble()
    finally:
        _kill_all(job)
    while _total(streams) <= output and (ready := select.select(list(streams), [], [], 0)[0]):
        streams[ready[0]].add(os.read(ready[0], 1 << 16))
    reason = reason or ("output_limit" if _total(streams) > output else None)
    if cgroup and job.returncode and cgroup.ran_out_of_memory():
        reason = reason or "memory_limit"
    _send(
        status=job.returncode,
        kill_reason=reason,
        stdout=streams[out].text(),
        stderr=streams[err].text(),
        whole_stdout=streams[out].whole(),
        stdout_size=streams[out].size,
        trouble=trouble,
    )


def _watch(
    job: "subprocess.Popen[bytes]",
    streams: dict[int, Capture],
    runs: RunServer,
    signals: int,
    end: float,
    most: int,
) -> str | None:
    """Wait for the job. Return the reason to kill it, or None if it exits by itself."""
    listener = runs.listener.fileno()
    watched, was_frozen = [0, signals, listener, *streams], False
    while job.poll() is None:
        if _total(streams) > most:
            return "output_limit"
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
                continue
            data = os.read(fd, 1 << 16)
            if fd in streams:
                streams[fd].add(data)
            elif fd == 0 or set(data) != {signal.SIGCHLD}:
                return "interrupted"
    # A signal to every process may have ended a part of the job, so its result may be wrong.
    pending = os.read(signals, 1 << 16) if select.select([signals], [], [], 0)[0] else b""
    return "interrupted" if set(pending) - {signal.SIGCHLD} else None


def _total(streams: dict[int, Capture]) -> int:
    return sum(stream.size for stream in streams.values())


def _kill_all(job: "subprocess.Popen[bytes]") -> None:
    with suppress(OSError):
        os.killpg(job.pid, signal.SIGKILL)
    job.wait()
    with suppress(ChildProcessError):
        while True:
            if os.waitpid(-1, os.WNOHANG)[0]:
                continue
            killed = [pid for pid in _children() if _killed(pid)]
            if not killed:
                return
            for pid in killed:
                os.waitpid(pid, 0)


def _killed(pid: int) -> bool:
    with suppress(OSError):
        os.kill(pid, signal.SIGKILL)
        return True
    return False


def _children() -> list[int]:
    found = []
    for entry in Path("/proc").glob("[0-9]*"):
        with suppress(OSError, IndexError):
            if int((entry / "stat").read_bytes().rpartition(b")")[2].split()[1]) == os.getpid():
                found.append(int(entry.name))
    return found


def _limit(kind: int, most: int) -> None:
    hard = resource.getrlimit(kind)[1]
    most = most if hard == resource.RLIM_INFINITY else min(most, hard)
    resource.setrlimit(kind, (most, most))


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))


def _send(**message: object) -> None:
    data = json.dumps(message).encode() + b"\n"
    with suppress(BrokenPipeError):
        while data:
            data = data[os.write(1, data) :]


if __name__ == "__main__":
    sys.path.append(str(Path(__file__).parents[2]))
    main(Path(sys.argv[1]))
