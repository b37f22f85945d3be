"""Finds what forks of this process would lose, or would share with each other."""

import fcntl
import gc
import os
import random
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from checkerq.worker.layout import Layout

_NUMPY_GENERATORS = {"Generator", "RandomState"}


def open_files() -> dict[int, str]:
    files = {}
    for entry in list(Path("/proc/self/fd").iterdir()):
        with suppress(OSError):
            files[int(entry.name)] = str(entry.readlink())
    return files


def in_process(open_before: set[int]) -> str:
    with suppress(ChildProcessError):
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
        return "it leaves a process running"
    # NumPy's BLAS ends its threads before a fork and starts them again later, so try one first.
    if not (trial := os.fork()):
        os._exit(0)
    with suppress(ChildProcessError):
        os.waitpid(trial, 0)
    if len(list(Path("/proc/self/task").iterdir())) > 1:
        return "it starts threads"
    for fd, name in open_files().items():
        # A GPU is an open device. Forks can safely share a log, to which they only add.
        is_log = fcntl.fcntl(fd, fcntl.F_GETFL) & (os.O_ACCMODE | os.O_APPEND) == (
            os.O_WRONLY | os.O_APPEND
        )
        if fd not in open_before and not is_log and name != "/dev/urandom":
            return f"it keeps {name} open"
    if any(
        line.split()[1] == b"rw-s" for line in Path("/proc/self/maps").read_bytes().splitlines()
    ):
        return "it makes shared memory"
    return ""


def in_home(layout: Layout) -> str:
    """Each job has a new HOME. It can do without a cache, and without empty folders of settings."""
    for path in layout.home.rglob("*"):
        top = path.relative_to(layout.home).parts[0]
        if top != ".cache" and not (top == ".config" and path.is_dir()):
            return "it leaves files in HOME or TMPDIR"
    return ""


def in_variables(grader: object, layout: Layout, more: list[object]) -> str:
    """Look through all that the grader's own modules hold, and through `more`."""
    name = layout.root.name
    for value in _reachable([*map(vars, _own_modules(grader)), *more]):
        kind = type(value)
        if (kind is str and name in str(value)) or (
            isinstance(value, bytes) and name.encode() in value
        ):
            return "it remembers a path in the job's folder"
        is_numpy = kind.__name__ in _NUMPY_GENERATORS and kind.__module__.startswith("numpy.")
        if is_numpy or kind is random.Random:
            return "it makes a random generator"
    return ""


def numpy_generator() -> object:
    """The one behind functions such as `numpy.random.rand`, if that module is loaded."""
    return getattr(sys.modules.get("numpy.random.mtrand"), "_rand", None)


def _own_modules(grader: object) -> Iterator[object]:
    libraries = tuple(sysconfig.get_path(part) for part in ("stdlib", "purelib", "platlib"))
    package = f"{getattr(grader, '__name__', '')}.".partition(".")[0]
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")
        top = name.partition(".")[0]
        is_library = not file or file.startswith(libraries) or "-packages/" in file
        if module is grader or (
            top not in ("checkerq", "__main__") and file and (top == package or not is_library)
        ):
            yield module


def _reachable(roots: list[object]) -> Iterator[object]:
    modules = list(sys.modules.values())
    # Each fork renews the environment and the usual generators.
    renewed = [os.environ, os.environb, vars(random)["_inst"], numpy_generator()]
    ends = [*modules, *(getattr(module, "__dict__", None) for module in modules), *renewed]
    seen, waiting = set(map(id, ends)), list(roots)
    while waiting:
        yield (value := waiting.pop())
        for inner in gc.get_referents(value):
            if id(inner) not in seen and type(inner) not in (int, float):
                seen.add(id(inner))
                waiting.append(inner)
