"""Hears of the paths that a grader only asks about, as with `exists` or `resolve`.

Python raises no audit event for these calls, so they are replaced while the grader loads.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import update_wrapper
from itertools import filterfalse, takewhile

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import FrameType
    from typing import Any

_FUNCTIONS = ("access", "lstat", "readlink", "stat")
_BLIND = {
    *("exists", "lexists", "isdir", "isfile", "islink", "realpath"),
    *("is_dir", "is_file", "is_symlink", "resolve"),
}
_ABILITIES = (
    os.supports_dir_fd,
    os.supports_effective_ids,
    os.supports_fd,
    os.supports_follow_symlinks,
)


class _Heard:
    """Not a plain function, which would become a method in a class that keeps it."""

    def __init__(self, function: Callable[..., Any], hear: Callable[[Any], None]) -> None:
        self.function = function
        self.hear: Callable[[Any], None] | None = hear
        update_wrapper(self, function)

    def __call__(self, path: Any, *more: Any, **options: Any) -> Any:
        if (hear := self.hear) and options.get("dir_fd") is None:
            hear(path)
        return self.function(path, *more, **options)


@contextmanager
def reported_to(hear: Callable[[Any], None]) -> Iterator[None]:
    replacements = {name: _Heard(getattr(os, name), hear) for name in _FUNCTIONS}
    for name, heard in replacements.items():
        setattr(os, name, heard)
        # shutil and others look in these sets as they are imported.
        for able in _ABILITIES:
            if heard.function in able:
                able.add(heard)
    try:
        yield
    finally:
        for name, heard in replacements.items():
            # A module may have kept the replacement, or have put in one of its own.
            heard.hear = None
            if getattr(os, name) is heard:
                setattr(os, name, heard.function)


def asks_what_is_there() -> bool:
    """Whether the call under way serves one that ignores sizes and times, such as `exists`."""
    return any(frame.f_code.co_name in _BLIND for frame in takewhile(_is_standard, _callers()))


def asked_by_a_library(grader: str) -> bool:
    """Whether the call under way comes from an installed package other than the module `grader`."""
    for frame in filterfalse(_is_standard, _callers()):
        is_grader = _package_of(frame) == grader.partition(".")[0]
        return "-packages/" in frame.f_code.co_filename and not is_grader
    return True


def _callers() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe()
    while frame:
        if frame.f_globals.get("__package__") != __package__:
            yield frame
        frame = frame.f_back


def _is_standard(frame: FrameType) -> bool:
    return _package_of(frame) in sys.stdlib_module_names


def _package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]
