"""Records the files that a grader reads as it loads, so that an edit to any of them is noticed."""

# ruff: noqa: PTH100, PTH118, PTH208
# Paths are strings here, because the worker checks every one of them before each job.

from __future__ import annotations

import os
import stat
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from importlib.util import source_from_cache
from itertools import islice

from checkerq.worker.layout import Layout
from checkerq.worker.preloading import probes

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, Self

Version = list[int]

_EVENTS = {"open", "os.listdir", "os.scandir", "sqlite3.connect", "subprocess.Popen"}
_NOT_FILES = ("/proc/", "/sys/", "/dev/")
# Libraries open these without Python's knowledge, so all of them in the grader's folder count.
_NATIVE_SUFFIXES = """
    .arrow .bin .feather .h5 .hdf5 .jpeg .jpg .nc .onnx .parquet .pb .png .pt .pth .safetensors
    .so .tif .tiff .xml
"""
_MAX_FOLDERS, _MAX_NATIVE_FILES = 50, 500
_ITSELF = "/."
"""After a path, this says that only a replacement counts, and not a change to what it holds."""
_stat = os.stat
"""`probes` replaces the one in `os`."""


def version_of(path: str) -> Version:
    """It changes when a file is edited or replaced, or when the names in a folder change."""
    try:
        found = _stat(path.removesuffix(_ITSELF))
        if path.endswith(_ITSELF):
            return [found.st_ino]
        if not stat.S_ISDIR(found.st_mode):
            return [found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns]
        # The jobs' own folders may come and go in it.
        names = sorted(name for name in os.listdir(path) if not name.startswith("checkerq-"))
        return [found.st_ino, zlib.crc32(os.fsencode("/".join(names)))]
    except (OSError, ValueError):
        return []


class Inputs:
    """Watches what is used inside the `with` block. `folder` is the grader's, if it has one."""

    def __init__(self, layout: Layout, folder: str, module: str) -> None:
        self.versions: dict[str, Version] = {}
        self.used_job = False
        """Whether the grader looked for a job, which was not there yet."""
        self._layout, self._folder, self._module = layout, folder, module
        self._watching, self._stack = False, ExitStack()
        self._root, self._home = f"{layout.root}/", f"{layout.home}/"

    def __enter__(self) -> Self:
        for path in islice(_native_files(self._folder), _MAX_NATIVE_FILES):
            self._record(path)
        sys.addaudithook(self._hear)
        self._stack.enter_context(probes.reported_to(self._hear_probe))
        self._watching = True
        return self

    def __exit__(self, *_: object) -> None:
        # An audit hook cannot be removed.
        self._watching = False
        self._stack.close()
        layout = self._layout
        folders = (layout.work, layout.result_files, layout.private_files)
        self.used_job |= any(map(os.listdir, folders))

    def _hear(self, event: str, arguments: tuple[Any, ...]) -> None:
        if not self._watching or event not in _EVENTS:
            return
        is_written = event == "open" and arguments[2] & os.O_ACCMODE == os.O_WRONLY
        # A descriptor is no path, and nothing that goes wrong here may reach the grader.
        with suppress(TypeError, ValueError, OSError):
            if event == "subprocess.Popen":
                for word in arguments[1]:
                    if stat.S_ISREG(_mode_of(word)):
                        self._record(word)
            elif not (is_written or arguments[0] == ":memory:"):
                self._record("." if arguments[0] is None else arguments[0])

    def _hear_probe(self, given: Any) -> None:
        with suppress(TypeError, ValueError, OSError):
            path = os.path.abspath(os.fsdecode(given))
            is_folder = stat.S_ISDIR(_mode_of(path))
            if not f"{path}/".startswith(self._root):
                # Such a path may be /tmp or a log, whose contents change with every job.
                self._record(path, _ITSELF if is_folder or probes.asks_what_is_there() else "")
            elif not (is_folder or probes.asked_by_a_library(self._module)):
                # Libraries look for their settings here, and are not meant to find a learner's.
                self._record(path)

    def _record(self, given: str | bytes, ending: str = "") -> None:
        path = os.path.abspath(os.fsdecode(given)) + ending
        if path.endswith(".pyc") and "/__pycache__/" in path:
            path = source_from_cache(path)
        if f"{path}/".startswith(self._root):
            self.used_job |= not f"{path}/".startswith(self._home)
        elif path not in self.versions and not path.startswith(_NOT_FILES):
            # The entry comes first, because listing a folder calls the hook again.
            self.versions[path] = []
            self.versions[path] = version_of(path)


def _mode_of(path: str) -> int:
    try:
        return _stat(path).st_mode
    except (OSError, ValueError):
        return 0


def _native_files(folder: str) -> Iterator[str]:
    suffixes = tuple(_NATIVE_SUFFIXES.split())
    for top, folders, names in islice(os.walk(folder), _MAX_FOLDERS):
        folders[:] = [name for name in folders if not name.startswith((".", "checkerq-"))]
        yield from (os.path.join(top, name) for name in names if name.endswith(suffixes))
