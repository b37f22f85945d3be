"""Finds signs of a learner's mistake in what a suite printed before it stopped."""

import re
from collections.abc import Sequence
from pathlib import Path

_MAX_FILES, _MAX_LINES = 200, 20
_LIBRARY = re.compile(r"/lib(64)?/python\d|/(site|dist)-packages/")
_EXCEPTION = re.compile(r"(?:[ \t].*\n)*(([A-Za-z_][\w.]*)(?::.*)?)$", re.MULTILINE)
# The text of any other exception could quote a hidden test's input.
_ABOUT_THE_CODE = re.compile(r"(Syntax|Indentation|Tab|Name|Import|ModuleNotFound|EOF)Error")


def of_mistake(output: str, submitted: Sequence[Path]) -> list[str]:
    """The lines that point to the answer. Other lines could show the tests."""
    files = submitted[:_MAX_FILES]
    if not files:
        return []
    own = "|".join(re.escape(file.name) for file in files)
    stem = "|".join(re.escape(file.stem) for file in files)
    patterns = (
        # Compilers and Python name a file with a line number. A warning does not stop a build.
        rf'^.*(?<![\w.-])({own})(?P<frame>", line \d+).*$',
        rf"^.*(?<![\w.-])({own})(:\[?\d+.*\berror\b|\(\d+,\d+\): error).*$",
        rf"^\[ERROR\] .*/({own}):\[\d+.*$",
        # When the answer lacks something that the tests use, the error is at a line of the tests.
        rf"cannot import name '\w+' from '(\w+\.)*({stem})'",
        rf"module '(\w+\.)*({stem})' has no attribute '\w+'",
        rf"symbol: .*\n.*location: (class|variable \w+ of type) (\w+\.)*({stem})\b",
        rf"(method|constructor) \w+ in class (\w+\.)*({stem})\b\S* cannot be applied",
    )
    lines, last_frame_end = [], None
    for found in re.finditer("|".join(patterns), output, re.MULTILINE):
        if found["frame"]:
            # A library has files with common names too, such as __init__.py.
            if _LIBRARY.search(found[0]):
                continue
            last_frame_end = found.end()
        lines.append(found[0])
    lines = list(dict.fromkeys(lines))[:_MAX_LINES]
    if last_frame_end and (raised := _EXCEPTION.match(output, last_frame_end + 1)):
        lines.append(raised[1] if _ABOUT_THE_CODE.fullmatch(raised[2]) else raised[2])
    return lines
