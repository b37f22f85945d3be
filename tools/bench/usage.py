"""What a server's processes use, from Linux's /proc."""

import os
from pathlib import Path


class Processes:
    """A supervisor and its workers."""

    def __init__(self, pid: int) -> None:
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        self._folders = [Path(f"/proc/{each}") for each in (pid, *children)]

    @property
    def megabytes(self) -> float:
        """Resident memory. Pages that the processes share count once for each."""
        pages = sum(int((folder / "statm").read_text().split()[1]) for folder in self._folders)
        return pages * os.sysconf("SC_PAGE_SIZE") / 1e6

    @property
    def cpu_seconds(self) -> float:
        stats = (
            (folder / "stat").read_text().rpartition(")")[2].split() for folder in self._folders
        )
        return sum(int(stat[11]) + int(stat[12]) for stat in stats) / os.sysconf("SC_CLK_TCK")
