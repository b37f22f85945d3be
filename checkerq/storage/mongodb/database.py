"""Manages the MongoDB client and its sessions, and translates its errors."""

import logging
import random
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

from pymongo import MongoClient, ReadPreference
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
from checkerq.storage.mongodb import schema
from checkerq.storage.mongodb.documents import Document

log = logging.getLogger(__name__)

_OLDEST_WIRE_VERSION = 13  # MongoDB 5.0, for snapshot reads.
_DUPLICATE_KEY = 11000
_COMMIT_TRIES = 3
_ABANDONED_AFTER = 1.5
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
            raise Unavailable("MongoDB cannot be used just now.", cause=_cause(error)) from None

    @contextmanager
    def transaction(self) -> Iterator[None]:
        if not self._replicated or self.session is not None:
            yield
            return
        with self._session() as session:
            session.start_transaction(
                ReadConcern("snapshot"), read_preference=ReadPreference.PRIMARY
            )
            yield
            for tries_left in reversed(range(_COMMIT_TRIES)):
                try:
                    return session.commit_transaction()
                except PyMongoError as error:
                    if not (tries_left and error.has_error_label("UnknownTransactionCommitResult")):
                        raise

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        with self._session(snapshot=True) if self._replicated else nullcontext():
            yield

    def abort_abandoned(self) -> None:
        """Abort dead servers' transactions, which would otherwise lock queues for over a minute."""
        if not self._replicated:
            return
        client = self.queues.database.client
        admin = client.get_database("admin", read_preference=ReadPreference.PRIMARY)
        abandoned = {
            "appName": self._arguments["appname"],
            "transaction.timeInactiveMicros": {"$gt": _ABANDONED_AFTER * 1e6},
        }
        search: list[Document] = [{"$currentOp": {"idleSessions": True}}, {"$match": abandoned}]
        try:
            if sessions := [{"id": found["lsid"]["id"]} for found in admin.aggregate(search)]:
                admin.command("killSessions", sessions)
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
        db = self._client.get_database(self._name, read_preference=ReadPreference.PRIMARY)
        with self._lock:
            if self._ready:
                return
            schema.migrate(db)
            self._replicated = "setName" in hello or hello.get("msg") == "isdbgrid"
            concern = db.write_concern.document
            if concern.get("w") != "majority" or not concern.get("j"):
                self.shortfalls["durable"] = _WEAK
            if not self._replicated:
                self.shortfalls["atomic_batches"] = _STANDALONE
            level = "majority" if self._replicated and not self.shortfalls else "local"
            committed = ReadConcern(level)
            self.messages = db.get_collection("messages", read_concern=committed)
            self.latest_messages = db.get_collection("messages", read_concern=ReadConcern("local"))
            self.queues = db.get_collection("queues_v2", read_concern=committed)
            self.entries = db.get_collection("entries_v2", read_concern=committed)
            local = ReadConcern("local")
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


def _cause(error: PyMongoError) -> str:
    text = str(error)
    if isinstance(error, OperationFailure) and error.details:
        text = error.details.get("errmsg", type(error).__name__)
    elif isinstance(error, ServerSelectionTimeoutError):
        text = text.partition(", Timeout:")[0].partition(" (configured timeouts")[0]
    return text[:200]
