"""Manages the MongoDB client and its sessions, and translates its errors."""

import logging
import random
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

from pymongo import MongoClient, ReadPreference, WriteConcern
from pymongo.client_session import ClientSession
from pymongo.collection import Collection
from pymongo.errors import (
    BulkWriteError,
    DuplicateKeyError,
    OperationFailure,
    PyMongoError,
    ServerSelectionTimeoutError,
)
from pymongo.read_concern import ReadConcern

from checkerq.errors import BadSetting, Unavailable
from checkerq.storage.engine import Raced
from checkerq.storage.engine.space import Space, is_full
from checkerq.storage.mongodb import schema
from checkerq.storage.mongodb.abandoned import AbandonedTransactions
from checkerq.storage.mongodb.documents import Document

log = logging.getLogger(__name__)

_OLDEST_WIRE_VERSION = 13  # MongoDB 5.0, for snapshot reads.
_DUPLICATE_KEY = 11000
_COMMIT_TRIES = 3
_KEPT_BYTES = 1 << 30
"""mongod stops when its disk is full, and it takes room for its journal in large steps."""
_KEPT_SHARE = 1 / 8
_SPACE_SECONDS = 1.0
_JOURNALED = WriteConcern(w=1, j=True)
"""For a lone mongod. Asked for a majority, version 8 answers before its journal is written."""
_STANDALONE = (
    "A lone mongod has no transactions, so a crash can leave part of a batch, and a reader can "
    "miss a message that another server posts. Run it as a replica set; one node will do."
)
_WEAK = "The URI weakens the write concern, so a crash or a failover can lose acknowledged writes."


class _Local(threading.local):
    session: ClientSession | None = None


class Database:
    messages: Collection[Document]
    """Reads see only what cannot be rolled back."""
    latest_messages: Collection[Document]
    """Reads may see writes that can be rolled back. Use it where a swap will check the result."""
    queues: Collection[Document]
    entries: Collection[Document]
    parts: Collection[Document]
    unused_parts: Collection[Document]
    destinations: Collection[Document]

    def __init__(self, uri: str, name: str, arguments: dict[str, Any]) -> None:
        self._uri, self._name, self._arguments = uri, name, arguments
        self._client: MongoClient[Document] | None = None
        self._ready = self._replicated = self._warned = False
        self._lock, self._local = threading.Lock(), _Local()
        self.shortfalls: dict[str, str] = {}
        self.has_size_index = False
        self._indexing: threading.Thread | None = None
        self._abandoned = AbandonedTransactions(arguments["appname"])
        self._space: Space | None = None
        self._measure_at = 0.0

    @property
    def session(self) -> ClientSession | None:
        return self._local.session

    @contextmanager
    def connection(self) -> Iterator[None]:
        try:
            if not self._ready:
                self._connect()
            yield
        except PyMongoError as error:
            if _is_race(error):
                # The random pause stops servers from colliding again on every retry.
                time.sleep(random.uniform(0, 0.004))
                raise Raced from None
            raise _outage(error) from None

    @contextmanager
    def transaction(self) -> Iterator[None]:
        if not self._replicated or self.session is not None:
            yield
            return
        with self._session() as session:
            self._start_transaction(session)
            yield
            for tries_left in reversed(range(_COMMIT_TRIES)):
                try:
                    return session.commit_transaction()
                except PyMongoError as error:
                    if not (tries_left and error.has_error_label("UnknownTransactionCommitResult")):
                        raise

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        if not self._replicated or self._durable:
            with self._session(snapshot=True) if self._replicated else nullcontext():
                yield
            return
        # A snapshot session sees only what a majority has, and our own writes may not be there yet.
        # A transaction reads the primary's latest state. Ending the session aborts it.
        with self._session() as session:
            self._start_transaction(session)
            try:
                yield
            except PyMongoError as error:
                raise _outage(error) from None  # The engine does not repeat a read after a race.

    def space(self) -> Space | None:
        """The room on the primary's disk. Some hosted services do not report it."""
        if time.monotonic() >= self._measure_at:
            self._measure_at = time.monotonic() + _SPACE_SECONDS
            try:
                self._space = self._measure(reusable=False)
                # MongoDB's manual warns that this can be slow, so it is asked only when it matters.
                if is_full(self._space):
                    self._space = self._measure(reusable=True)
            except OperationFailure:
                self._space = None
        return self._space

    def abort_abandoned(self) -> None:
        if not self._replicated:
            return
        try:
            self._abandoned.abort(self.queues.database.client)
        except OperationFailure as error:
            if not self._warned:
                log.warning("Cannot abort dead servers' transactions: %s", _cause(error))
            self._warned = True

    def build_size_index(self) -> None:
        """On a large database this outlasts any deadline, so it has a thread of its own."""

        def build() -> None:
            # After a timeout the database carries on, and the next try waits for the same build.
            with suppress(PyMongoError):
                self.entries.create_indexes([schema.SIZE_INDEX])
                self.has_size_index = True

        if not (self.has_size_index or (self._indexing and self._indexing.is_alive())):
            self._indexing = threading.Thread(target=build, name="storage-indexer", daemon=True)
            self._indexing.start()

    def close(self) -> None:
        if self._client is not None:
            self._client.close()

    @property
    def _durable(self) -> bool:
        return "durable" not in self.shortfalls

    def _start_transaction(self, session: ClientSession) -> None:
        # "snapshot" may start before a write that was acknowledged without waiting for a majority.
        concern = ReadConcern("snapshot" if self._durable else "local")
        session.start_transaction(concern, read_preference=ReadPreference.PRIMARY)

    def _measure(self, *, reusable: bool) -> Space | None:
        stats = self.queues.database.command({"dbStats": 1, "freeStorage": int(reusable)})
        if not (total := int(stats.get("fsTotalSize", 0))):
            return None
        free, unused = total - int(stats["fsUsedSize"]), int(stats.get("totalFreeStorageSize", 0))
        return Space(free, unused, kept=min(_KEPT_BYTES, int(total * _KEPT_SHARE)))

    @contextmanager
    def _session(self, **options: Any) -> Iterator[ClientSession]:
        with self.queues.database.client.start_session(**options) as session:
            self._local.session = session
            try:
                yield session
            finally:
                self._local.session = None

    def _connect(self) -> None:
        with self._lock:
            if self._client is None:
                self._client = MongoClient(self._uri, **self._arguments)
        hello = self._client.admin.command("hello")
        if hello["maxWireVersion"] < _OLDEST_WIRE_VERSION:
            raise BadSetting("checkerq needs MongoDB 5.0 or later.")
        replicated = "setName" in hello or hello.get("msg") == "isdbgrid"
        local, concern = ReadConcern("local"), self._client.write_concern.document
        durable = concern.get("w") == "majority" and concern.get("j")
        db = self._client.get_database(
            self._name,
            read_preference=ReadPreference.PRIMARY,
            read_concern=local,
            write_concern=_JOURNALED if durable and not replicated else None,
        )
        with self._lock:
            if self._ready:
                return
            schema.migrate(db)
            self._replicated = replicated
            if not durable:
                self.shortfalls["durable"] = _WEAK
            if not self._replicated:
                self.shortfalls["atomic_batches"] = _STANDALONE
            level = "majority" if self._replicated and not self.shortfalls else "local"
            committed = ReadConcern(level)
            self.messages = db.get_collection("messages", read_concern=committed)
            self.latest_messages = db.get_collection("messages", read_concern=local)
            self.queues = db.get_collection("queues_v2", read_concern=committed)
            self.entries = db.get_collection("entries_v2", read_concern=committed)
            self.parts = db.get_collection("parts", read_concern=local)
            self.unused_parts = db.get_collection("unused_parts", read_concern=local)
            self.destinations = db.get_collection("destinations", read_concern=local)
            self.has_size_index = "by_size" in self.entries.index_information()
            self._ready = True


def _is_race(error: PyMongoError) -> bool:
    if isinstance(error, BulkWriteError):
        return any(item["code"] == _DUPLICATE_KEY for item in error.details["writeErrors"])
    transient = error.has_error_label("TransientTransactionError")
    return isinstance(error, DuplicateKeyError) or (
        transient and isinstance(error, OperationFailure)
    )


def _outage(error: PyMongoError) -> Unavailable:
    return Unavailable("MongoDB cannot be used just now.", cause=_cause(error))


def _cause(error: PyMongoError) -> str:
    text = str(error)
    if isinstance(error, OperationFailure) and error.details:
        text = error.details.get("errmsg", type(error).__name__)
    elif isinstance(error, ServerSelectionTimeoutError):
        text = text.partition(", Timeout:")[0].partition(" (configured timeouts")[0]
    return text[:200]
