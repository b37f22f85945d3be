"""Connections and transactions on one SQLite file, shared by threads and processes."""

import fcntl
import os
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from checkerq.errors import Unavailable
from checkerq.storage.sqlite import schema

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
_BUSY_SECONDS = 3.0
_MAX_IDLE_WAL_BYTES = 64 << 20


class Database:
    def __init__(self, path: Path, *, durable: bool) -> None:
        self._path, self.durable = path, durable
        self._local = threading.local()
        self._opened: list[sqlite3.Connection] = []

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
            if getattr(error, "sqlite_errorcode", 0) & 0xFF in _OUTAGES:
                raise Unavailable(f"The SQLite store cannot be used: {error}.") from error
            raise

    @contextmanager
    def transaction(self) -> Iterator[None]:
        with self._write_lock(), self._begin("BEGIN IMMEDIATE"):
            yield

    def snapshot(self) -> AbstractContextManager[None]:
        return self._begin("BEGIN")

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
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield
        finally:
            os.close(lock)

    def _connect(self) -> sqlite3.Connection:
        self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        db = sqlite3.connect(
            self._path, timeout=_BUSY_SECONDS, isolation_level=None, check_same_thread=False
        )
        try:
            db.execute(f"PRAGMA synchronous = {'FULL' if self.durable else 'NORMAL'}")
            # On macOS a plain fsync leaves data in the drive's cache.
            db.execute(f"PRAGMA fullfsync = {int(self.durable)}")
            db.execute(f"PRAGMA journal_size_limit = {_MAX_IDLE_WAL_BYTES}")
            if not schema.is_current(db, str(self._path)):
                with self._write_lock():
                    schema.migrate(db, str(self._path))
        except BaseException:
            db.close()
            raise
        return db
