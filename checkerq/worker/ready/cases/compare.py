"""The default comparison of a program's output with the expected one."""

import codecs
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, Self

_NUMBER = re.compile(rb"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?")
_WORD, _WORD_OR_SPACE = re.compile(rb"\S+"), re.compile(rb"\S+|\s+")
_TOLERANCES = {
    "float_tolerance": ("absolute", "relative"),
    "float_absolute_tolerance": ("absolute",),
    "float_relative_tolerance": ("relative",),
}


@dataclass(frozen=True)
class Comparison:
    case_sensitive: bool = False
    space_change_sensitive: bool = False
    absolute: float | None = None
    relative: float | None = None

    @classmethod
    def from_flags(cls, flags: Sequence[str]) -> Self:
        chosen: dict[str, Any] = {}
        words = iter(flags)
        for word in words:
            if word in ("case_sensitive", "space_change_sensitive"):
                chosen[word] = True
            elif word not in _TOLERANCES:
                raise ValueError(f"{word} is not a flag of the default comparison")
            elif _NUMBER.fullmatch((number := next(words, "")).encode()):
                chosen |= dict.fromkeys(_TOLERANCES[word], float(number))
            else:
                raise ValueError(f"{word} needs a number")
        return cls(**chosen)

    def difference(self, expected: bytes, output: bytes) -> str | None:
        """The first one, in words for the learner."""
        if expected == output:
            return None
        pattern = _WORD_OR_SPACE if self.space_change_sensitive else _WORD
        for wanted, found in zip_longest(pattern.finditer(expected), pattern.finditer(output)):
            if not (wanted and found and self._same(wanted[0], found[0])):
                line = output.count(b"\n", 0, found.start() if found else len(output)) + 1
                return f"Line {line}: expected {_quoted(wanted)}, but found {_quoted(found)}."
        return None

    def _same(self, wanted: bytes, found: bytes) -> bool:
        if wanted == found or (not self.case_sensitive and wanted.lower() == found.lower()):
            return True
        if self.absolute is None and self.relative is None:
            return False
        if not (_NUMBER.fullmatch(wanted) and _NUMBER.fullmatch(found)):
            return False
        error = abs(float(found) - float(wanted))
        allowed = max(self.absolute or 0, (self.relative or 0) * abs(float(wanted)))
        return math.isfinite(error) and error <= allowed


def as_unix_text(data: bytes) -> bytes:
    """Undo what Windows editors and shells do to a text file. Other content is left as it is."""
    try:
        is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = data.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError:
        return data
    return data if "\0" in text else text.replace("\r\n", "\n").encode()


def _quoted(found: re.Match[bytes] | None) -> str:
    if found is None:
        return "the end of the output"
    return repr(found[0][:60].decode(errors="replace")) + ("..." if len(found[0]) > 60 else "")
