"""A folder whose disk can be made full."""

import resource
import shutil
import subprocess
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from tools.processes.server import until

_SIZE = 2 << 30
"""A tmpfs takes memory only for what it holds."""
_FILE_LIMIT = 512 << 10
"""This is smaller than a busy write-ahead log, and larger than a server's own log file."""


class Disk:
    """A tmpfs that is made full by shrinking it to the size of its contents.

    Where a tmpfs cannot be mounted, RLIMIT_FSIZE is lowered on the workers instead.
    """

    def __init__(self, folder: Path, *, mount: bool) -> None:
        folder.mkdir()
        self.folder = folder
        self._mounted = mount and self._mount("-t", "tmpfs", "-o", f"size={_SIZE}", "tmpfs")
        self.method = "tmpfs" if self._mounted else "RLIMIT_FSIZE"

    def fill(self, workers: Iterable[int]) -> None:
        if self._mounted:
            # Retry, because shrinking is refused if more is written after the size is measured.
            until(lambda: self._resize(shutil.disk_usage(self.folder).used + 4096))
        else:
            _limit(workers, _FILE_LIMIT)

    def free(self, workers: Iterable[int]) -> None:
        if self._mounted:
            until(lambda: self._resize(_SIZE))
        else:
            _limit(workers, resource.getrlimit(resource.RLIMIT_FSIZE)[0])

    def close(self) -> None:
        if self._mounted:
            # Unmount lazily, because a killed worker may not have closed its files yet.
            subprocess.run(["umount", "--lazy", self.folder], check=True)

    def _resize(self, size: int) -> bool:
        return self._mount("-o", f"remount,size={size}")

    def _mount(self, *arguments: str) -> bool:
        command = ["mount", *arguments, str(self.folder)]
        found = shutil.which("mount") is not None
        return found and subprocess.run(command, capture_output=True).returncode == 0


def _limit(workers: Iterable[int], size: int) -> None:
    hard = resource.getrlimit(resource.RLIMIT_FSIZE)[1]
    for pid in workers:
        with suppress(ProcessLookupError):
            resource.prlimit(pid, resource.RLIMIT_FSIZE, (size, hard))
