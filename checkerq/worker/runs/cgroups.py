"""Control groups, which let the kernel limit a whole tree of processes. Both versions work.

A worker is given a list of folders: one for version 2, or one for each controller of version 1.
"""

import os
import signal
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self

_MOUNT = Path("/sys/fs/cgroup")
_CONTROLLERS = {"memory", "pids"}
_NEARLY_FULL = 0.9
_REMOVAL_TRIES, _REMOVAL_PAUSE = 200, 0.01


class Cgroup:
    """A child of each folder. Leaving the `with` block kills its processes and removes it."""

    def __init__(self, parents: Sequence[str], name: str) -> None:
        self._folders = [Path(parent, name) for parent in parents]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for folder in self._folders:
            _remove(folder)

    def create(self, memory: int | None, processes: int) -> None:
        for folder in self._folders:
            folder.mkdir()
        self._write("pids.max", processes)
        if memory:
            for name in ("memory.max", "memory.limit_in_bytes", "memory.memsw.limit_in_bytes"):
                self._write(name, memory)
            self._write("memory.swap.max", 0)

    def add(self, pid: int) -> None:
        self._write("cgroup.procs", pid)

    @property
    def limits_memory(self) -> bool:
        return bool(self._files("memory.max") or self._files("memory.limit_in_bytes"))

    @property
    def limits_processes(self) -> bool:
        return bool(self._files("pids.max"))

    def ran_out_of_memory(self) -> bool:
        """A kill counts only if the group reached its own limit, and not the machine's."""
        if self._count("memory.events", "oom_kill"):
            return bool(self._count("memory.events", "oom"))
        if not self._count("memory.oom_control", "oom_kill"):
            return False
        # Version 1 has no such count, and its `failcnt` stays 0 on some kernels.
        peak = self._count("memory.memsw.max_usage_in_bytes")
        peak = max(peak, self._count("memory.max_usage_in_bytes"))
        return peak >= _NEARLY_FULL * self._count("memory.limit_in_bytes")

    def ran_out_of_processes(self) -> bool:
        return bool(self._count("pids.events", "max"))

    def cpu_time(self) -> float:
        return self._count("cpu.stat", "usage_usec") / 1e6 or self._count("cpuacct.usage") / 1e9

    def _files(self, name: str) -> list[Path]:
        return [folder / name for folder in self._folders if (folder / name).exists()]

    def _write(self, name: str, value: int) -> None:
        for file in self._files(name):
            file.write_text(str(value))

    def _count(self, name: str, key: str = "") -> int:
        for file in self._files(name):
            for line in file.read_text().splitlines():
                label, _, number = line.rpartition(" ")
                if label == key:
                    return int(number)
        return 0


def delegated() -> list[Path]:
    """This process's version 2 group, if systemd has handed it over and nobody else is in it."""
    with suppress(OSError, StopIteration):
        lines = Path("/proc/self/cgroup").read_text().splitlines()
        own = _MOUNT / next(line[4:] for line in lines if line.startswith("0::/"))
        marked = {"user.delegate", "trusted.delegate"} & set(os.listxattr(own))
        offered = set(_words(own / "cgroup.controllers")) >= _CONTROLLERS
        if marked and offered and _words(own / "cgroup.procs") == [str(os.getpid())]:
            return [own]
    return []


def prepare(folder: Path) -> None:
    """Let the folder's children have limits. Raises OSError if it is not a group of ours."""
    members = _words(folder / "cgroup.procs")
    if not (folder / "cgroup.controllers").exists():
        return
    if str(os.getpid()) in members:
        # In version 2, a group cannot both hold processes and limit its children.
        (folder / "worker").mkdir(exist_ok=True)
        (folder / "worker/cgroup.procs").write_text(str(os.getpid()))
    for controller in sorted(_CONTROLLERS.intersection(_words(folder / "cgroup.controllers"))):
        (folder / "cgroup.subtree_control").write_text(f"+{controller}")


def remove_all(parents: Sequence[str], prefix: str) -> None:
    for parent in parents:
        for folder in Path(parent).glob(f"{prefix}*"):
            _remove(folder)


def _remove(folder: Path) -> None:
    for _ in range(_REMOVAL_TRIES):
        try:
            folder.rmdir()
            return
        except FileNotFoundError:
            return
        except OSError:
            with suppress(OSError):
                for pid in _words(folder / "cgroup.procs"):
                    os.kill(int(pid), signal.SIGKILL)
            time.sleep(_REMOVAL_PAUSE)


def _words(file: Path) -> list[str]:
    return file.read_text().split()
