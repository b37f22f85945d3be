"""Measures a tree of processes through /proc."""

import os
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from checkerq.worker.runs.copying import opened_within

_TICK, _PAGE = 1 / os.sysconf("SC_CLK_TCK"), os.sysconf("SC_PAGE_SIZE")
# These are places in /proc/PID/stat, counted from the field after the program's name.
_PARENT, _SESSION, _OWN_TIMES, _REAPED_TIMES, _THREADS, _PAGES = (
    1, 3, slice(11, 13), slice(13, 15), 17, 21,
)  # fmt: skip


class Usage:
    """The most that has been seen. `proc` is an open /proc folder.

    With a `session`, only its processes count. With none, `proc` is a sandbox's own.
    """

    def __init__(self, proc: int, session: int | None = None) -> None:
        self._proc, self._session = proc, session
        self.cpu_time, self.memory, self.tasks = 0.0, 0, 0
        self.delay = 0.0
        """Seconds spent waiting for a free core. Threads that wait together count once."""
        self._waited: dict[str, float] = {}
        self._created = time.monotonic()

    def sample(self) -> None:
        ticks, tasks, resident = 0, 0, {}
        waited: dict[str, float] = {}
        for pid, fields in self.processes():
            ticks += sum(map(int, fields[_REAPED_TIMES]))
            # Process 1 of a sandbox is bubblewrap's own.
            if pid != 1:
                ticks += sum(map(int, fields[_OWN_TIMES]))
                tasks += int(fields[_THREADS])
                resident[pid] = int(fields[_PAGES]) * _PAGE
                waited.update(self._waits(pid))
        more = [seconds - self._waited.get(thread, 0) for thread, seconds in waited.items()]
        # The kernel reports a wait when it ends, so one wait can seem to follow another.
        self.delay = min(self.delay + max([0, *more]), time.monotonic() - self._created)
        self._waited = waited
        memory = sum(resident.values())
        if len(resident) > 1 and memory > self.memory:
            memory = sum(self._share(pid, whole) for pid, whole in resident.items())
        self.cpu_time = max(self.cpu_time, ticks * _TICK)
        self.memory, self.tasks = max(self.memory, memory), max(self.tasks, tasks)

    def processes(self) -> Iterator[tuple[int, list[bytes]]]:
        # Parents come first, so that a child that is reaped meanwhile is not counted twice.
        names = os.listdir(self._proc)  # noqa: PTH208
        for pid in sorted(int(name) for name in names if name.isdigit()):
            with suppress(OSError, IndexError):
                fields = _fields(self._read(pid, "stat"))
                if self._session in (None, int(fields[_SESSION])):
                    yield pid, fields

    def _waits(self, pid: int) -> Iterator[tuple[str, float]]:
        """Each thread has its own count, and Java and Go do not work in their first thread."""
        with suppress(OSError), opened_within(self._proc, Path(f"{pid}/task")) as folder:
            for thread in os.listdir(folder):  # noqa: PTH208
                with suppress(OSError, IndexError):
                    yield thread, int(self._read(pid, f"task/{thread}/schedstat").split()[1]) / 1e9

    def _share(self, pid: int, whole: int) -> int:
        """A page that several processes share is divided among them. This is slower to read."""
        try:
            return int(self._read(pid, "smaps_rollup").partition(b"\nPss:")[2].split()[0]) << 10
        except PermissionError:
            return whole
        except (OSError, IndexError):
            return 0

    def _read(self, pid: int, name: str) -> bytes:
        fd = os.open(f"{pid}/{name}", os.O_RDONLY, dir_fd=self._proc)
        try:
            return os.read(fd, 4096)
        finally:
            os.close(fd)


def parent_of(pid: int) -> int:
    return int(_fields(Path(f"/proc/{pid}/stat").read_bytes())[_PARENT])


def machine_oom_kills() -> bytes:
    """A counter that changes whenever the kernel kills any process for lack of memory."""
    return Path("/proc/vmstat").read_bytes().partition(b"\noom_kill ")[2].partition(b"\n")[0]


def _fields(stat: bytes) -> list[bytes]:
    return stat.rpartition(b")")[2].split()
