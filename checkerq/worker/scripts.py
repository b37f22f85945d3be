"""A command's script. It cannot be tried without a submission, so its file is checked instead."""

import logging
import os
import re
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from checkerq.worker.faults import WorkerFault

log = logging.getLogger("checkerq.worker")

_INTERPRETER = re.compile(r"(ba|da|k|z)?sh|python[\d.]*|node|ruby|perl|php|lua[\d.]*|Rscript")
_SPOILT_BY_CRLF = re.compile(rb"#![ \t]*((\S*/env[ \t]+)?\S+|\S*(sh|python[\d.]*)[ \t].*)\r\n")
"""The carriage return becomes part of a program's name, or of a flag that is then refused."""
_FIRST_LINE_BYTES = 256
_COMPILE = "import sys; compile(open(sys.argv[1], 'rb').read(), sys.argv[1], 'exec')"
_PARSE_ONLY = {
    **dict.fromkeys(("sh", "dash", "ksh", "zsh"), ("-n",)),
    "bash": ("-O", "extglob", "-n"),
    "python": ("-I", "-c", _COMPILE),
    "node": ("--check",),
    "ruby": ("-c",),
    "php": ("-l",),
}
"""Perl is left out, because it runs a script's BEGIN blocks even when asked only to parse it."""
_PARSE_SECONDS = 10


@dataclass(frozen=True)
class Script:
    path: Path
    is_executed: bool
    """Whether the system reads its first line to run it. If not, an interpreter is given it."""
    interpreter: str = ""
    """The one that the command names, if it does."""
    _parses: dict[tuple[int, int, int], bool] = field(default_factory=dict, compare=False)
    """For each version of the file that has been seen."""

    @classmethod
    def of(cls, argv: Sequence[str]) -> Self | None:
        """Other files among the arguments do not count, because the job itself may change them."""
        if not _INTERPRETER.fullmatch(Path(argv[0]).name):
            return cls(Path(argv[0]), is_executed=True)
        first = next((word for word in argv[1:] if not word.startswith("-")), "")
        is_file = first.startswith("/") and os.access(first, os.R_OK) and Path(first).is_file()
        return cls(Path(first), is_executed=False, interpreter=argv[0]) if is_file else None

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
        self._require_syntax(state)
        return state

    def require_unedited(self, before: os.stat_result, *, failed: bool) -> None:
        """A shell reads its script as it goes, so an edit in place can even change a grade."""
        now = self.path.stat()
        same_file, same_size = now.st_ino == before.st_ino, now.st_size == before.st_size
        untouched = same_file and same_size and now.st_mtime_ns == before.st_mtime_ns
        if (failed and not untouched) or (same_file and not same_size):
            raise WorkerFault(f"{self.path} was edited while the job ran.")

    def _require_syntax(self, state: os.stat_result) -> None:
        version = (state.st_ino, state.st_size, state.st_ctime_ns)
        if version not in self._parses and (parses := self._parse()) is not None:
            self._parses[version] = parses
        # One that has never parsed may work all the same, as a script with data at its end does.
        if self._parses.get(version) is False and True in self._parses.copy().values():
            raise WorkerFault(f"{self.path} has a syntax error.")

    def _parse(self) -> bool | None:
        """None if that cannot be found out."""
        program = self.interpreter or "".join(interpreters(str(self.path))[-1:])
        if not (flags := _PARSE_ONLY.get(Path(program).name.rstrip("0123456789."))):
            return None
        try:
            tried = subprocess.run(
                [program, *flags, self.path],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                env={"PATH": os.environ.get("PATH", os.defpath)},
                timeout=_PARSE_SECONDS,
                check=False,
            )
        except (OSError, subprocess.TimeoutExpired):
            return None
        if tried.returncode > 0:
            # The text may quote the script, so it goes only to the log.
            said = " ".join(tried.stdout.decode(errors="replace").split())[-300:]
            log.warning("%s does not parse: %r", self.path, said)
        return None if tried.returncode < 0 else tried.returncode == 0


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
