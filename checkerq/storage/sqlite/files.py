"""Creates a store's file, and finds out whether one has been emptied or damaged.

Only SQLite may open the file. Closing any other descriptor of it would drop this process's locks.
"""

import os
import sqlite3
import stat
from contextlib import closing
from pathlib import Path

from checkerq.errors import Unavailable

SUFFIXES = ("", "-wal", "-shm", "-lock", "-reserve", "-new")
_HEADER_BYTES = 100


def create(path: Path) -> None:
    """The caller holds the write lock.

    The file gets its name only when it has a header, so an empty file is never a new store.
    SQLite gives its own companion files the same mode.
    """
    path = path.resolve()
    partial = Path(f"{path}-new")
    partial.unlink(missing_ok=True)
    partial.touch(0o600)
    with closing(sqlite3.connect(partial)) as db:
        db.execute("PRAGMA journal_mode = WAL")
    partial.rename(path)
    sync_folder(path.parent)


def sync_folder(path: Path) -> None:
    folder = os.open(path, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def require_not_emptied(path: Path) -> None:
    """Call this before connecting. SQLite would start a new database, and delete the old log."""
    # The log is looked at first, because another process may be creating the store right now.
    log = Path(f"{path.resolve()}-wal")
    has_log, size = bool(_size(log)), _size(path)
    if size is None and has_log:
        raise Unavailable(
            "The SQLite store's file is missing.",
            cause=f"{log} is left from it. Restore a backup, or delete that to start a new store",
        )
    if size is not None and size < _HEADER_BYTES:
        raise Unavailable(
            "The SQLite store's file has been emptied.",
            cause=f"Restore {path} from a backup, or delete it to start a new store",
        )


def verify(path: Path) -> None:
    """Check every table and index, if the file exists. It migrates nothing and blocks no writer."""
    require_not_emptied(path)
    if _size(path) is None:
        return
    try:
        with closing(sqlite3.connect(f"{path.as_uri()}?mode=rw", uri=True)) as db:
            (verdict,) = db.execute("PRAGMA integrity_check(1)").fetchone()
    except sqlite3.DatabaseError as error:
        if error.sqlite_errorcode & 0xFF not in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            raise Unavailable(f"The SQLite store cannot be used: {error}.") from None
        verdict = str(error)
    if verdict != "ok":
        raise Unavailable(
            f"{path} is damaged and cannot be used. Restore a backup.",
            cause=verdict.splitlines()[-1],
        )


def others_can_read(path: Path) -> bool:
    path = path.resolve()
    reachable = all(folder.stat().st_mode & stat.S_IXOTH for folder in path.parents)
    return reachable and bool(path.stat().st_mode & stat.S_IROTH)


def _size(path: Path) -> int | None:
    try:
        return path.stat().st_size
    except OSError:
        return None
