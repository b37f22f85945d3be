"""A file that holds disk space for the store, in case another program fills the disk."""

import fcntl
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

MIN_BYTES, MAX_BYTES = 16 << 20, 256 << 20
_STEP = 1 << 20
_LEFT_FREE = 4 << 20
"""Without this, the reserve would take back at once what it has just given to the store."""


def size_for(stored: int, disk: int) -> int:
    """The reserve grows with the store, because more work then waits for its results."""
    return min(MIN_BYTES + stored // 4 // _STEP * _STEP, MAX_BYTES, disk // 8)


class Reserve:
    def __init__(self, store: Path) -> None:
        self._path = Path(f"{store}-reserve")

    @property
    def size(self) -> int:
        try:
            return self._path.stat().st_size
        except FileNotFoundError:
            return 0

    def resize(self, wanted: int, free: int) -> None:
        """Come as near to `wanted` as the disk allows. What fails is left for the next call."""
        if self.size == wanted:
            return
        with suppress(OSError), self._locked(fcntl.LOCK_NB) as file:
            size = self.size
            if size > wanted:
                os.ftruncate(file, wanted)
            elif (more := min(wanted - size, free - _LEFT_FREE)) > 0:
                if sys.platform == "darwin":
                    os.pwrite(file, bytes(min(more, MIN_BYTES)), size)
                else:
                    os.posix_fallocate(file, size, more)

    def release_some(self) -> bool:
        """Give up only a little, because whatever filled the disk may take it. False if empty."""
        size = self.size
        if size:
            os.truncate(self._path, max(0, size - max(_STEP, size // 16)))
        return size > 0

    @contextmanager
    def released(self) -> Iterator[None]:
        """Give up all of it, and let no process take it back until the end of the block."""
        if not self._path.exists():
            yield
            return
        with self._locked() as file:
            os.ftruncate(file, 0)
            yield

    @contextmanager
    def _locked(self, flags: int = 0) -> Iterator[int]:
        file = os.open(self._path, os.O_CREAT | os.O_RDWR, 0o600)
        try:
            fcntl.flock(file, fcntl.LOCK_EX | flags)
            yield file
        finally:
            os.close(file)
