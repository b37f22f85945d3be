"""A server's wall clock, which the tool can set wrong."""

import mmap
import time
from pathlib import Path


class WallClock:
    """The offset is in a file that the tool and the server's processes map into memory."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with path.open("a+b") as file:
            file.truncate(8)
            self._offset = memoryview(mmap.mmap(file.fileno(), 8)).cast("q")

    def set_offset(self, seconds: int) -> None:
        self._offset[0] = seconds

    def install(self) -> None:
        """Offsets this process's wall clock. Its monotonic clock is not affected."""
        offset, seconds, nanoseconds = self._offset, time.time, time.time_ns
        time.time = lambda: seconds() + offset[0]
        time.time_ns = lambda: nanoseconds() + offset[0] * 10**9
