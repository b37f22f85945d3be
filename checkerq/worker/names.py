"""Where a learner's files are saved. A name changes only if it would not be safe."""

import re
from collections.abc import Iterable
from pathlib import PurePosixPath

_MAX_NAME_BYTES, _MAX_PATH_BYTES, _MAX_DEPTH = 255, 2000, 64
# These can start a command, if a grader puts a name into a shell's command line.
_UNSAFE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff`;|&<>]|\$(?=[({\[])")
# `gcc *.c` would take such a name for an option, or for a file of options.
_OPTION = re.compile(r"^[-@]")


def places(names: Iterable[str]) -> dict[str, PurePosixPath]:
    """A different relative path for each name. None is inside another, or leads upwards."""
    wanted = {name: _safe_parts(name) for name in names}
    files: set[PurePosixPath] = set()
    folders: set[PurePosixPath] = set()
    copies: dict[PurePosixPath, int] = {}
    chosen = {}
    # Safe names go first, so that a changed name never takes the place of one.
    for name in sorted(wanted, key=lambda name: "/".join(wanted[name]) != name):
        *parents, last = wanted[name]
        path = PurePosixPath()
        for part in parents:
            folder, number = path / part, 1
            while folder in files:
                folder = path / _numbered(part, number := number + 1)
            folders.add(path := folder)
        target = first = path / last
        while target in files or target in folders:
            copies[first] = copies.get(first, 1) + 1
            target = path / _numbered(last, copies[first])
        files.add(target)
        chosen[name] = target
    return {name: chosen[name] for name in wanted}


def changes(saved: dict[str, PurePosixPath]) -> list[str]:
    return [
        f"The file {name!r} was saved as {str(path)!r}."
        for name, path in saved.items()
        if name != str(path)
    ]


def _safe_parts(name: str) -> list[str]:
    parts = [_safe(part) for part in re.split(r"[/\\]", name) if part not in ("", ".", "..")]
    parts = parts[-_MAX_DEPTH:] or ["file"]
    while len("/".join(parts).encode()) > _MAX_PATH_BYTES:
        del parts[0]
    return parts


def _safe(part: str) -> str:
    return _OPTION.sub("_", _end_of(_UNSAFE.sub("_", part), _MAX_NAME_BYTES))


def _numbered(part: str, number: int) -> str:
    return f"{number}_{_end_of(part, _MAX_NAME_BYTES - 10)}"


def _end_of(part: str, size: int) -> str:
    """The end is kept because the extension is there."""
    return part.encode()[-size:].decode(errors="ignore")
