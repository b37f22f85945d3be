"""Hears of the paths that a grader only asks about, as with `exists` or `resolve`.

Python raises no audit event for these calls, so they are replaced while the grader loads.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import update_wrapper

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import FrameType
    from typing import Any

_FUNCTIONS = ("access", "lstat", "readlink", "stat")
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


def asked_by_a_library(grader: str) -> bool:
    """Whether the call under way comes from an installed package other than the module `grader`."""
    frame: FrameType | None = sys._getframe()
    while frame:
        module = str(frame.f_globals.get("__name__"))
        top = module.partition(".")[0]
        if top not in sys.stdlib_module_names and not module.startswith(f"{__package__}."):
            return "-packages/" in frame.f_code.co_filename and top != grader.partition(".")[0]
        frame = frame.f_back
    return True
