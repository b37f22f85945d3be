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
"""Less than a busy write-ahead log, and more than a server's own log."""


class Disk:
    """A tmpfs, shrunk to what it holds. Where none may be mounted, RLIMIT_FSIZE on the workers."""

    def __init__(self, folder: Path, *, mount: bool) -> None:
        folder.mkdir()
        self.folder = folder
        self._mounted = mount and self._mount("-t", "tmpfs", "-o", f"size={_SIZE}", "tmpfs")
        self.method = "tmpfs" if self._mounted else "RLIMIT_FSIZE"

    def fill(self, workers: Iterable[int]) -> None:
        if self._mounted:
            # It is refused if more is written between measuring and shrinking.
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
            # Lazily, because a killed worker may not have closed its files yet.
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
