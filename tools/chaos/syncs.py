"""Observes the servers' writes and syncs of SQLite's write-ahead logs, by preloading syncs.c."""

import shutil
import struct
import subprocess
from pathlib import Path

from tools.chaos.history import History, WriteAheadLog

_RECORD = struct.Struct("=24sQdd")
_CAPACITY = 1 << 25
"""The file is sparse, so it takes room only for the records that it holds."""


class Syncs:
    """Without a C compiler nothing is observed."""

    def __init__(self, folder: Path) -> None:
        self._records, library = folder / "syncs.bin", folder / "syncs.so"
        self.environment: dict[str, object] = {}
        if compiler := shutil.which("cc"):
            source = Path(__file__).with_suffix(".c")
            subprocess.run(
                [compiler, "-shared", "-fPIC", "-o", library, source, "-ldl"], check=True
            )
            with self._records.open("wb") as file:
                file.truncate(_CAPACITY * _RECORD.size)
            self.environment = {"LD_PRELOAD": library, "FAULTS_SYNC_RECORDS": self._records}

    def add_to(self, history: History) -> None:
        if not self.environment:
            return
        with self._records.open("rb") as file:
            count = _RECORD.unpack(file.read(_RECORD.size))[1]
            data = file.read(count * _RECORD.size)
        if count >= _CAPACITY:
            history.troubles.append("there were too many syncs to record; run shorter slices")
            return
        history.logs = {}
        for name, tag, start, end in _RECORD.iter_unpack(data):
            if store := name.rstrip(b"\0").decode().removesuffix("-wal"):
                log = history.logs.get(store) or history.logs.setdefault(store, WriteAheadLog())
                if tag:
                    log.written[tag] = min(end, log.written.get(tag, end))
                else:
                    log.syncs.append((start, end))
