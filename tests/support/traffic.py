"""Counts the bytes that pass between this process and its store."""

import re
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import bson
import pytest
from pymongo.monitoring import CommandListener


class Traffic(CommandListener):
    """SQLite's reads and writes are the process's own. MongoDB's are commands and their replies."""

    def __init__(self):
        self._sent = self._received = 0

    def started(self, event):
        self._sent += len(bson.encode(event.command))

    def succeeded(self, event):
        self._received += len(bson.encode(event.reply))

    def failed(self, event):
        pass

    @contextmanager
    def counted(self):
        cost, before = SimpleNamespace(), self._totals()
        yield cost
        cost.read, cost.written = (a - b for a, b in zip(self._totals(), before, strict=True))

    def _totals(self):
        if not (accounts := Path("/proc/self/io")).exists():
            pytest.skip("This system does not count a process's reads and writes.")
        read, written = map(int, re.findall(r"[rw]char: (\d+)", accounts.read_text()))
        return read + self._received, written + self._sent
