"""One run, from its start to its report."""

import fcntl
import math
import os
import random
import resource
import select
import signal
import socket
import struct
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from checkerq.worker.faults import CannotRun
from checkerq.worker.runs import copying, usage
from checkerq.worker.runs.cgroups import Cgroup
from checkerq.worker.runs.client import sealed
from checkerq.worker.runs.places import Sandboxed, Unconfined
from checkerq.worker.runs.records import Limit, Request, Rules, Run

_SAMPLE_INTERVAL = 0.02
_START_SECONDS = 60
_THREADS_PER_CORE = 16
_KILLED = 128 + signal.SIGKILL
_RESERVED_BYTES = 1 << 30
"""Threads' stacks and virtual machines ask for far more memory than they use."""
# The shell says whether the program exists, and waits while its files and limits are put in place.
_WAIT_FOR_GO = (
    'command -v "$1" >&3 || echo >&3; read -r _ <&3 && shift && cd "$0" && exec "$@" 3>&-'
)


def execute(
    request: Request, rules: Rules, root: Path, stdin: int, stdout: int | None, stop: int
) -> Run:
    """`root` is the job's folder. The run is killed if `stop` becomes readable."""
    with ExitStack() as stack:
        folder = _open_folder(root, Path(request.folder), stack)
        name = f"{root.name}-{threading.get_native_id()}"
        cgroup = stack.enter_context(Cgroup(rules.cgroups, name))
        cgroup.create(request.memory_limit, rules.processes)
        place = (Sandboxed if rules.bubblewrap else Unconfined)(request, rules, folder, stack)
        execution = _Execution(request, rules, place, cgroup, stack)
        execution.start(stdin, stdout)
        return execution.finish(stop)


class _Execution:
    def __init__(
        self,
        request: Request,
        rules: Rules,
        place: Sandboxed | Unconfined,
        cgroup: Cgroup,
        stack: ExitStack,
    ) -> None:
        self._request, self._rules, self._place = request, rules, place
        self._cgroup, self._stack = cgroup, stack
        self._output: dict[int, bytearray] = {}
        self._reaped = False

    def start(self, stdin: int, stdout: int | None) -> None:
        request, place, stack = self._request, self._place, self._stack
        ours, theirs = map(stack.enter_context, socket.socketpair())
        # The kernel then says which process wrote, as its id is known outside the sandbox.
        ours.setsockopt(socket.SOL_SOCKET, socket.SO_PASSCRED, 1)
        out, err = self._pipe(), self._pipe()
        streams = [stdin, out if stdout is None else stdout, err, theirs.fileno()]
        streams += [stack.enter_context(sealed(data)) for data in place.inputs()]
        shell = ["/bin/sh", "-c", _WAIT_FOR_GO, str(place.cwd), request.argv[0]]
        argv = [*place.prefix(), *shell, *place.change_of_user(), *request.argv]
        env = {**self._rules.env, "HOME": place.home, "TMPDIR": place.home, **request.env}
        self._pid = _spawn(argv, env, streams)
        stack.callback(self._abandon)
        theirs.close()
        program = self._await_shell(ours)
        self._usage = place.enter(program)
        self._confine(program)
        self._oom_kills, self._began = usage.machine_oom_kills(), time.monotonic()
        ours.sendall(b"\n")

    def finish(self, stop: int) -> Run:
        limit, killed = self._watch(stop)
        wall_time = time.monotonic() - self._began
        self._place.kill()
        _, code, spent = os.wait4(self._pid, 0)
        self._reaped = True
        cpu_time, memory = self._place.reap(spent)
        self._usage.cpu_time = max(self._usage.cpu_time, cpu_time)
        self._usage.memory = max(self._usage.memory, memory)
        for fd in self._output:
            while not self._printed_too_much() and self._read(fd):
                pass
        status, limit = os.waitstatus_to_exitcode(code), limit or self._passed_limit()
        if not (limit or killed):
            self._require_own_end(status)
        status = status if status >= 0 else 128 - status
        if status == 128 + signal.SIGXFSZ:
            limit = limit or "disk"
        if self._request.keep and limit != "disk" and not self._place.keep_files():
            limit = limit or "disk"
        stdout, stderr = (
            bytes(data[: self._request.output_limit]) for data in self._output.values()
        )
        return Run(
            status=status,
            stdout=stdout,
            stderr=stderr,
            cpu_time=round(self._cpu_time(), 3),
            wall_time=round(wall_time, 3),
            memory=self._usage.memory,
            limit=limit,
        )

    def _pipe(self) -> int:
        reading, writing = os.pipe()
        for fd in (reading, writing):
            self._stack.callback(os.close, fd)
        # Without this, a program that runs as another user could not open /dev/stdout.
        os.fchmod(writing, 0o622)
        os.set_blocking(reading, False)
        self._output[reading] = bytearray()
        return writing

    def _await_shell(self, channel: socket.socket) -> int:
        channel.settimeout(_START_SECONDS)
        found, extras, *_ = channel.recvmsg(8192, socket.CMSG_SPACE(12))
        if not found:
            errors = list(self._output)[1]
            self._read(errors)
            cause = self._output[errors].decode(errors="replace").strip()
            raise CannotRun(f"The sandbox did not start. {cause}")
        name = self._request.argv[0]
        is_own_file = "/" in name and (self._place.cwd / name).is_relative_to(self._place.cwd)
        if not (found.strip() or is_own_file):
            raise CannotRun(f"{name} is not installed, or needs --toolchain.")
        return int(struct.unpack("3i", extras[0][2])[0])

    def _confine(self, pid: int) -> None:
        request, rules = self._request, self._rules
        limits = {
            resource.RLIMIT_CORE: 0,
            resource.RLIMIT_FSIZE: rules.disk,
            resource.RLIMIT_CPU: math.ceil(request.time_limit) + 2,
            resource.RLIMIT_NPROC: self._place.process_cap,
        }
        if request.memory_limit and rules.memory and not self._cgroup.limits_memory:
            # The samples enforce the real limit. This only bounds what happens between two of them.
            limits[resource.RLIMIT_DATA] = 2 * request.memory_limit + _RESERVED_BYTES
        for kind, most in limits.items():
            hard = resource.getrlimit(kind)[1]
            if most is not None and (hard == resource.RLIM_INFINITY or most < hard):
                resource.prlimit(pid, kind, (most, most))
        if request.large_stack:
            hard = resource.getrlimit(resource.RLIMIT_STACK)[1]
            resource.prlimit(pid, resource.RLIMIT_STACK, (hard, hard))
        # Java, Go and BLAS start threads for every core, which is too many on a large machine.
        cores, most = sorted(os.sched_getaffinity(0)), max(2, rules.processes // _THREADS_PER_CORE)
        if len(cores) > most:
            os.sched_setaffinity(pid, random.sample(cores, most))
        # If the machine runs out of memory, the kernel should kill this rather than the worker.
        with suppress(OSError):
            Path(f"/proc/{pid}/oom_score_adj").write_text("1000")
        self._cgroup.add(pid)

    def _watch(self, stop: int) -> tuple[Limit | None, bool]:
        """Return the limit that was passed, and whether the program is still running."""
        exited, poll = os.pidfd_open(self._pid), select.poll()
        self._stack.callback(os.close, exited)
        for fd in (exited, stop, *self._output):
            poll.register(fd, select.POLLIN)
        next_sample = self._began + _SAMPLE_INTERVAL
        while True:
            ready = {fd for fd, _ in poll.poll(max(0, next_sample - time.monotonic()) * 1000)}
            if ready & {exited, stop}:
                return None, exited not in ready
            for fd in ready:
                self._read(fd)
            if (now := time.monotonic()) >= next_sample or self._printed_too_much():
                self._usage.sample()
                next_sample = time.monotonic() + _SAMPLE_INTERVAL
                if limit := self._passed_limit():
                    return limit, True
                if self._request.is_late(now - self._began, self._usage.delay):
                    return "wall_time", True

    def _passed_limit(self) -> Limit | None:
        request, cgroup = self._request, self._cgroup
        if self._printed_too_much():
            return "output"
        if self._place.is_full():
            return "disk"
        if cgroup.ran_out_of_memory():
            return "memory"
        if self._usage.memory > (request.memory_limit or math.inf) and not cgroup.limits_memory:
            return "memory"
        if self._usage.tasks > self._rules.processes or cgroup.ran_out_of_processes():
            return "processes"
        return "cpu_time" if self._cpu_time() > request.time_limit else None

    def _require_own_end(self, status: int) -> None:
        if status < 0 and self._rules.bubblewrap:
            raise CannotRun("The sandbox was stopped from outside.")
        if status in (_KILLED, -signal.SIGKILL) and usage.machine_oom_kills() != self._oom_kills:
            raise CannotRun("The machine ran out of memory.")

    def _cpu_time(self) -> float:
        return self._cgroup.cpu_time() or self._usage.cpu_time

    def _printed_too_much(self) -> bool:
        return sum(map(len, self._output.values())) > (self._request.output_limit or 0)

    def _read(self, fd: int) -> bool:
        try:
            self._output[fd] += os.read(fd, 1 << 16)
        except BlockingIOError:
            return False
        return True

    def _abandon(self) -> None:
        if not self._reaped:
            os.killpg(self._pid, signal.SIGKILL)
            os.waitpid(self._pid, 0)


def _open_folder(root: Path, folder: Path, stack: ExitStack) -> int:
    # The job's folder itself holds the payload and the result.
    if root not in folder.parents or ".." in folder.parts:
        raise ValueError(f"{folder} is not inside the job's working folder or its TMPDIR.")
    try:
        top = stack.enter_context(copying.opened(root))
        return stack.enter_context(copying.opened_within(top, folder.relative_to(root)))
    except (FileNotFoundError, NotADirectoryError):
        raise ValueError(f"{folder} is not a folder.") from None


def _spawn(argv: list[str], env: Mapping[str, str], streams: Sequence[int]) -> int:
    """The program's descriptors 0, 1, 2 and so on are `streams`."""
    with ExitStack() as stack:
        actions = []
        for number, fd in enumerate(streams):
            # A low descriptor could be overwritten before its own turn comes.
            high = fcntl.fcntl(fd, fcntl.F_DUPFD_CLOEXEC, len(streams))
            stack.callback(os.close, high)
            actions.append((os.POSIX_SPAWN_DUP2, high, number))
        ignored_by_python = (signal.SIGPIPE, signal.SIGXFSZ)
        return os.posix_spawn(
            argv[0], argv, env, file_actions=actions, setsid=True, setsigdef=ignored_by_python
        )
