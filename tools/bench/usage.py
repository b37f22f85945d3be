"""What a server's processes use, from Linux's /proc."""

import os
import re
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

    def take_peak_megabytes(self) -> float:
        """The sum of each process's highest resident memory since the last call.

        The kernel keeps the peak, so even a very short one is counted.
        """
        kilobytes = 0
        for folder in self._folders:
            peak = re.search(r"VmHWM:\s*(\d+)", (folder / "status").read_text())
            if peak is None:
                raise ProcessLookupError(f"the process {folder.name} has ended")
            kilobytes += int(peak[1])
            (folder / "clear_refs").write_text("5")
        return kilobytes * 1024 / 1e6

    @property
    def cpu_seconds(self) -> float:
        stats = (
            (folder / "stat").read_text().rpartition(")")[2].split() for folder in self._folders
        )
        return sum(int(stat[11]) + int(stat[12]) for stat in stats) / os.sysconf("SC_CLK_TCK")
