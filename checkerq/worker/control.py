"""The system calls with which a parent limits a job's processes, and ends them all."""

import ctypes
import os
import resource
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from checkerq.worker.runs.cgroups import Cgroup

_SET_PDEATHSIG, _SET_DUMPABLE, _SET_CHILD_SUBREAPER = 1, 4, 36
_LIBC = ctypes.CDLL(None)


def make_undumpable() -> None:
    """On Linux, hide this process's environment and memory from all processes except root's."""
    _prctl(_SET_DUMPABLE, 0)


def die_with_parent() -> None:
    _prctl(_SET_PDEATHSIG, signal.SIGKILL)


def adopt_orphans() -> None:
    """`kill_children` then finds even the processes that have left the job's group."""
    _prctl(_SET_CHILD_SUBREAPER, 1)


def confine(cgroups: Sequence[str], name: str, memory: int | None, file_size: int) -> None:
    """Put this process under a job's limits. `name` is that of the job's cgroup."""
    die_with_parent()
    _limit(resource.RLIMIT_CORE, 0)
    _limit(resource.RLIMIT_FSIZE, file_size)
    cgroup = Cgroup(cgroups, name)
    cgroup.add(os.getpid())
    # The address space is not limited, as Java, Go and BLAS reserve far more than they use.
    if memory and sys.platform == "linux" and not cgroup.limits_memory:
        _limit(resource.RLIMIT_DATA, memory)


def kill_group(leader: int) -> None:
    with suppress(OSError):
        os.killpg(leader, signal.SIGKILL)


def kill_children() -> None:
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
    """The caller has one thread. Where the kernel keeps no list, every process is looked at."""
    with suppress(OSError):
        return list(map(int, Path("/proc/thread-self/children").read_bytes().split()))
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
        _LIBC.prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))
