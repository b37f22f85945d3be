"""Reads a class's folder: whose work each of its entries is."""

import os
import re
import unicodedata
from collections import defaultdict
from pathlib import Path
from typing import Literal, NamedTuple

from checkerq.cli.trees import is_junk, is_text
from checkerq.errors import BadSetting

LoneFiles = Literal["send", "skip"] | None

_ARCHIVE = re.compile(r"\.(zip|7z|rar|tgz|tbz2?|txz|tar(\.(gz|bz2|xz|zst))?)$", re.IGNORECASE)


class Entry(NamedTuple):
    path: Path
    owner: str | None = None
    """None if it is nobody's work."""
    problem: str | None = None
    """Why it cannot be sent."""


def entries_of(folder: Path, lone_files: LoneFiles) -> list[Entry]:
    """Everything in the folder but junk, in the order of the names."""
    try:
        paths = sorted(path for path in folder.iterdir() if not is_junk(path.name))
        entries = [_entry(path, lone_files) for path in paths]
    except OSError as error:
        raise BadSetting(f"{error.filename} cannot be read: {error.strerror}.") from None
    names = defaultdict(list)
    for entry in entries:
        if entry.owner and not entry.problem:
            names[entry.owner].append(entry.path.name)

    def checked(entry: Entry) -> Entry:
        if entry.problem or len(same := names.get(entry.owner or "", [])) < 2:
            return entry
        return entry._replace(problem=f"{' and '.join(same)} name the same owner. Keep one.")

    return list(map(checked, entries))


def _entry(path: Path, lone_files: LoneFiles) -> Entry:
    if path.name.startswith("."):
        return Entry(path)
    if not is_text(path.name):
        return Entry(path, problem="The name is not valid Unicode. Rename it.")
    if path.parent.resolve() not in Path(os.path.realpath(path)).parents:
        return Entry(path, problem="It is a link that leads outside the folder. Copy it in.")
    if path.is_dir():
        name = path.name
    elif not path.is_file():
        return Entry(path, problem="It is neither a folder nor a file.")
    elif archive := _ARCHIVE.search(path.name):
        name = path.name[: archive.start()]
    elif lone_files == "send":
        name = path.stem
    elif lone_files == "skip":
        return Entry(path)
    else:
        # ada.py is a learner's work and README.md is not. Either guess would spoil the marks.
        advice = "Pass --lone-files send if such a file is an owner's work, or --lone-files skip."
        return Entry(path, problem=f"It is neither a folder nor an archive. {advice}")
    owner = unicodedata.normalize("NFC", name.strip())
    return Entry(path, owner) if owner else Entry(path, problem="The name is blank. Rename it.")
