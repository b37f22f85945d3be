"""Connections and transactions on one SQLite file, shared by threads and processes."""

import fcntl
import os
import shutil
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from checkerq.errors import Error, StorageFull, Unavailable
from checkerq.storage.engine import right_of_way
from checkerq.storage.engine.space import Space
from checkerq.storage.engine.tables import Raced
from checkerq.storage.sqlite import files, reserve, schema

_OUTAGES = {
    sqlite3.SQLITE_BUSY,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_CORRUPT,
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_LOCKED,
    sqlite3.SQLITE_NOTADB,
    sqlite3.SQLITE_PROTOCOL,
    sqlite3.SQLITE_READONLY,
}
_NO_ROOM = {sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_SHMSIZE, sqlite3.SQLITE_IOERR_WRITE}
"""SQLite reports an exhausted disk quota as a failed write. None of these commits anything."""
_AMPLE_BYTES = 4 << 30
"""With this much room, measuring it once a second is enough."""
_BUSY_SECONDS = 3.0
_MAX_IDLE_WAL_BYTES = 64 << 20
_CACHE_KIB = 2048
"""For each connection. It is set here, because builds of SQLite differ in their default."""


class Database:
    def __init__(self, path: Path, *, durable: bool) -> None:
        self._path, self.durable = path, durable
        self._local = threading.local()
        self._opened: list[sqlite3.Connection] = []
        self._reserve = reserve.Reserve(path)
        self._ample: tuple[float, Space] | None = None
        self._short_of_room = False

    @property
    def db(self) -> sqlite3.Connection:
        """This thread's connection; valid inside `connection()`."""
        db: sqlite3.Connection = self._local.db
        return db

    @contextmanager
    def connection(self) -> Iterator[None]:
        try:
            if not hasattr(self._local, "db"):
                self._local.db = self._connect()
                self._opened.append(self.db)
            yield
        except OSError as error:
            raise Unavailable(f"The SQLite store cannot be opened: {error.strerror}.") from error
        except sqlite3.DatabaseError as error:
            if _code(error) == sqlite3.SQLITE_FULL:
                raise StorageFull("Storage is full, and no room is left for any write.") from error
            if _code(error) & 0xFF in _OUTAGES:
                raise Unavailable(f"The SQLite store cannot be used: {error}.") from error
            raise

    @contextmanager
    def transaction(self) -> Iterator[None]:
        try:
            with self._write_lock(), self._begin("BEGIN IMMEDIATE"):
                yield
                right_of_way.give_up()
        except sqlite3.DatabaseError as error:
            if _code(error) not in _NO_ROOM:
                raise
            released = self._made_room(error)
            first_failure, self._short_of_room = not self._short_of_room, True
            if (self._log_is_reusable() and first_failure) or released:
                raise Raced from None  # The engine then tries again.
            raise
        self._short_of_room = False

    def snapshot(self) -> AbstractContextManager[None]:
        return self._begin("BEGIN")

    def space(self) -> Space | None:
        if (ample := self._ample) and time.monotonic() < ample[0]:
            return ample[1]
        disk, (used, unused) = self._disk(), self._bytes()
        if not disk[0]:
            return None  # This file system does not report its size.
        wanted = reserve.size_for(used, disk[0])
        # Pages that are only in the log so far will need room in the file as well.
        owed = max(0, used + unused - self._path.stat().st_size)
        space = Space(disk[1] + min(self._reserve.size, wanted) - owed, unused, kept=2 * wanted)
        self._ample = (time.monotonic() + 1, space) if space.free > _AMPLE_BYTES else None
        return space

    def keep_reserve(self) -> None:
        total, free = self._disk()
        self._reserve.resize(reserve.size_for(self._bytes()[0], total), free)

    def vacuum(self) -> None:
        """Rewrite the file without its unused pages. Other writers wait until that is done."""
        with self._write_lock():
            self._empty_log()
            needed, free = self._bytes()[0], self._disk()[1] + self._reserve.size
            no_room = Error(
                f"Shrinking needs {needed:,} free bytes beside the store, which has {free:,}, and "
                "as many in TMPDIR. Nothing was lost. Delete more, or shrink a backup on another "
                "disk and restore it."
            )
            if free < needed:
                raise no_room
            with self._reserve.released():
                try:
                    self.db.execute("VACUUM")
                except sqlite3.DatabaseError as error:
                    raise (no_room if _code(error) in _NO_ROOM else error) from None
                finally:
                    emptied = self._empty_log()
        if not emptied:
            raise Error("A long read, such as a backup, is using the file. Try again after it.")

    def close(self) -> None:
        while self._opened:
            self._opened.pop().close()

    @contextmanager
    def _begin(self, statement: str) -> Iterator[None]:
        db = self.db
        db.execute(statement)
        try:
            yield
            db.execute("COMMIT")
        finally:
            if db.in_transaction:
                db.execute("ROLLBACK")

    @contextmanager
    def _write_lock(self) -> Iterator[None]:
        # SQLite's own wait polls with growing sleeps, so a busy process can starve another.
        # The kernel wakes a waiter on this lock at once.
        lock = os.open(f"{self._path}-lock", os.O_CREAT | os.O_RDWR, 0o600)
        try:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                right_of_way.give_up()
                fcntl.flock(lock, fcntl.LOCK_EX)
            yield
        finally:
            os.close(lock)

    def _disk(self) -> tuple[int, int]:
        """The disk's total and free bytes."""
        usage = shutil.disk_usage(self._path)
        return usage.total, usage.free

    def _bytes(self) -> tuple[int, int]:
        """The bytes of the database's used pages, and of its unused ones."""
        used, unused = self.db.execute(
            "SELECT (page_count - freelist_count) * page_size, freelist_count * page_size"
            " FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
        ).fetchone()
        return used, unused

    def _made_room(self, error: sqlite3.DatabaseError) -> bool:
        self._ample = None
        return _code(error) in _NO_ROOM and self._reserve.release_some()

    def _log_is_reusable(self) -> bool:
        """Copy the log into the file, so that the next write reuses the log's room."""
        try:
            _, pages, copied = self.db.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchone()
        except sqlite3.OperationalError:
            return False
        return bool(0 < pages == copied)

    def _empty_log(self) -> bool:
        while True:
            try:
                return not self.db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]
            except sqlite3.DatabaseError as error:
                if not self._made_room(error):
                    raise

    def _connect(self) -> sqlite3.Connection:
        files.require_not_emptied(self._path)
        if not self._path.exists():
            self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with self._write_lock():
                if not self._path.exists():
                    files.create(self._path)
        while True:
            try:
                return self._open()
            except sqlite3.DatabaseError as error:
                if not self._made_room(error):
                    raise

    def _open(self) -> sqlite3.Connection:
        db = sqlite3.connect(
            f"{self._path.as_uri()}?mode=rw",
            uri=True,
            timeout=_BUSY_SECONDS,
            isolation_level=None,
            check_same_thread=False,
        )
        try:
            db.execute(f"PRAGMA synchronous = {'FULL' if self.durable else 'NORMAL'}")
            # On macOS a plain fsync leaves data in the drive's cache.
            db.execute(f"PRAGMA fullfsync = {int(self.durable)}")
            db.execute(f"PRAGMA journal_size_limit = {_MAX_IDLE_WAL_BYTES}")
            db.execute(f"PRAGMA cache_size = -{_CACHE_KIB}")
            current = schema.is_current(db, str(self._path))
            # A copy that VACUUM INTO made is not in WAL mode, and then a reader blocks every write.
            if not current or db.execute("PRAGMA journal_mode").fetchone() != ("wal",):
                with self._write_lock():
                    if db.execute("PRAGMA journal_mode = WAL").fetchone() != ("wal",):
                        raise Unavailable("The SQLite store's file system cannot do WAL mode.")
                    schema.migrate(db, str(self._path))
        except BaseException:
            db.close()
            raise
        return db


def _code(error: sqlite3.DatabaseError) -> int:
    return getattr(error, "sqlite_errorcode", 0)
