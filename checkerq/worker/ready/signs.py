"""Finds signs of a learner's mistake in what a suite printed before it stopped."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

_MAX_FILES, _MAX_LINES, _MAX_SOURCE_BYTES = 200, 20, 64 << 10
_LIBRARY = re.compile(r"/lib(64)?/python\d|/(site|dist)-packages/")
_EXCEPTION = re.compile(r"(?:[ \t].*\n)*(([A-Za-z_][\w.]*)(?::.*)?)$", re.MULTILINE)
# The text of any other exception could quote a hidden test's input.
_ABOUT_THE_CODE = re.compile(r"(Syntax|Indentation|Tab|Name|Import|ModuleNotFound|EOF)Error")
_PLACE = re.compile(r'^(?:(\S[^:\n]*):\d+: .*|.*File "([^"\n]+)", line \d+.*)$', re.MULTILINE)
"""A step of a traceback, as pytest writes it or as Python does."""
_SYNTAX_ERROR = re.compile(r"\b(Syntax|Indentation|Tab)Error: ")
_DEFINITION = re.compile(rb"^(?:def|class) +(\w+)", re.MULTILINE)


def answer_stopped_loading(
    traceback: str,
    folder: Path,
    files: Sequence[Path],
    modules: Sequence[str] = (),
    own: Sequence[Path] = (),
) -> bool:
    """Whether Python tests failed to load because of the answer, whose files and modules these are.

    `own` is the suite's files. Tests mention the answer everywhere, so that alone is no sign.
    """

    def among(place: str, paths: Sequence[Path]) -> bool:
        return any(f"/{place}".endswith(f"/{path}") for path in paths)

    sources = b"\n".join(_start_of(folder / f) for f in files[:_MAX_FILES] if f.suffix == ".py")
    if "null bytes" in traceback and b"\0" in sources:
        return True  # Python names no file for this error, which UTF-16 causes.
    places = [short or long for short, long in _PLACE.findall(traceback)]
    places = [place for place in places if not _LIBRARY.search(place)]
    if places and among(places[-1], own) and _SYNTAX_ERROR.search(traceback):
        return False
    if any(among(place, files) and not among(place, own) for place in places):
        return True
    parts = (part for file in files if file.suffix == ".py" for part in file.with_suffix("").parts)
    module, name = _any_of({*modules, *parts}), _any_of({file.name for file in files})
    defined = _any_of({found.decode() for found in _DEFINITION.findall(sources)})
    patterns = (
        rf"\b(module|named|import|from) '(\w+\.)*({module})[.']",
        rf"""["'/ ]({name})["']""",
        rf"\bTypeError: (\w+\.)?({defined})(\.\w+)*\(\) ",
        rf"\b(Attribute|Type)Error: (type object )?'({defined})' ",
    )
    return bool(re.search("|".join(patterns), _PLACE.sub("", traceback)))


def _start_of(path: Path) -> bytes:
    with suppress(OSError), path.open("rb") as file:
        return file.read(_MAX_SOURCE_BYTES)
    return b""


def _any_of(words: Collection[str]) -> str:
    return "|".join(map(re.escape, words)) or "(?!)"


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
