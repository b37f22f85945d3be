"""A command's script. It cannot be tried without a submission, so its file is checked instead."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from checkerq.worker.faults import WorkerFault

_INTERPRETER = re.compile(r"(ba|da|k|z)?sh|python[\d.]*|node|ruby|perl|php|lua[\d.]*|Rscript")
_SPOILT_BY_CRLF = re.compile(rb"#![ \t]*((\S*/env[ \t]+)?\S+|\S*(sh|python[\d.]*)[ \t].*)\r\n")
"""The carriage return becomes part of a program's name, or of a flag that is then refused."""
_FIRST_LINE_BYTES = 256


@dataclass(frozen=True)
class Script:
    path: Path
    is_executed: bool
    """Whether the system reads its first line to run it. If not, an interpreter is given it."""

    @classmethod
    def of(cls, argv: Sequence[str]) -> Self | None:
        """Other files among the arguments do not count, because the job itself may change them."""
        if not _INTERPRETER.fullmatch(Path(argv[0]).name):
            return cls(Path(argv[0]), is_executed=True)
        first = next((word for word in argv[1:] if not word.startswith("-")), "")
        is_file = first.startswith("/") and os.access(first, os.R_OK) and Path(first).is_file()
        return cls(Path(first), is_executed=False) if is_file else None

    def check(self, *, through_shell: bool) -> os.stat_result:
        """Raises WorkerFault if it cannot work. Returns its state, for `require_unedited`."""
        try:
            state = self.path.stat()
        except FileNotFoundError:
            raise WorkerFault(f"{self.path} is not there.") from None
        # An editor empties a file before it writes it, and a shell runs that without complaint.
        if not state.st_size:
            raise WorkerFault(f"{self.path} is empty.")
        line = _first_line(self.path) if self.is_executed else b""
        if _SPOILT_BY_CRLF.fullmatch(line):
            raise WorkerFault(f"{self.path} has Windows line endings. Save it with Unix ones.")
        is_text = line and b"\0" not in line and not line.startswith(b"\x7fELF")
        if is_text and not (line.startswith(b"#!") or through_shell):
            raise WorkerFault(f"{self.path} needs #! as its first two bytes, as in #!/bin/sh.")
        return state

    def require_unedited(self, before: os.stat_result, *, failed: bool) -> None:
        """A shell reads its script as it goes, so an edit in place can even change a grade."""
        now = self.path.stat()
        same_file, same_size = now.st_ino == before.st_ino, now.st_size == before.st_size
        untouched = same_file and same_size and now.st_mtime_ns == before.st_mtime_ns
        if (failed and not untouched) or (same_file and not same_size):
            raise WorkerFault(f"{self.path} was edited while the job ran.")


def interpreters(script: str) -> list[str]:
    """The programs that the first line of a script names."""
    line = _first_line(Path(script))
    words = os.fsdecode(line[2:]).split() if line.startswith(b"#!") else []
    uses_env = len(words) == 2 and Path(words[0]).name == "env" and not words[1].startswith("-")
    return words if uses_env else words[:1]


def _first_line(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.readline(_FIRST_LINE_BYTES)
    except OSError:
        return b""
