"""A consistent copy of a store that may be in use."""

import os
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from checkerq.errors import Conflict, Error
from checkerq.storage.sqlite import files, schema


def back_up(source: Path, target: Path, *, overwrite: bool) -> bool:
    """`target` appears whole or not at all, and nothing is migrated.

    Returns whether the store has this release's format.
    """
    files.require_not_emptied(source)
    try:
        _require_free(source, target, overwrite)
        handle, name = tempfile.mkstemp(".partial", ".checkerq-", target.parent)
        partial = Path(name)
        try:
            current = _copy(source, partial)
            os.fsync(handle)
            _publish(partial, target, overwrite)
        finally:
            os.close(handle)
            for suffix in (*files.SUFFIXES, "-journal"):
                Path(f"{partial}{suffix}").unlink(missing_ok=True)
    except OSError as error:
        raise Error(f"Cannot write {target}: {error.strerror}.") from None
    except sqlite3.Error as error:
        raise Error(f"Cannot copy {source} to {target}: {error}.") from None
    return current


def _require_free(source: Path, target: Path, overwrite: bool) -> None:
    if os.path.realpath(target) in {os.path.realpath(source) + end for end in files.SUFFIXES}:
        raise Conflict(f"{target} is part of the store itself.")
    if target.is_dir():
        raise Conflict(f"{target} is a folder. Name a file.")
    # SQLite would replay that log over the copy.
    if Path(f"{target}-wal").exists():
        raise Conflict(f"{target}-wal is there, so a database of that name may be in use.")
    if os.path.lexists(target) and not overwrite:
        raise _taken(target)


def _copy(source: Path, partial: Path) -> bool:
    with (
        closing(sqlite3.connect(f"{source.as_uri()}?mode=rw", uri=True)) as live,
        closing(sqlite3.connect(partial)) as copy,
    ):
        current = schema.is_current(live, str(source))
        # A single step copies one snapshot and blocks no writer.
        live.backup(copy, pages=-1)
        (verdict,) = copy.execute("PRAGMA quick_check(1)").fetchone()
    if verdict != "ok":
        raise Error(f"{source} is damaged, so no copy was kept: {verdict}")
    return current


def _publish(partial: Path, target: Path, overwrite: bool) -> None:
    if overwrite:
        partial.replace(target)
    else:
        try:
            # Unlike a rename, this fails if the name was taken during the copy.
            target.hardlink_to(partial)
        except OSError:
            if os.path.lexists(target):
                raise _taken(target) from None
            partial.rename(target)  # This file system has no hard links.
    files.sync_folder(target.parent)


def _taken(target: Path) -> Conflict:
    return Conflict(f"{target} exists. Choose another name, or pass --force.")
