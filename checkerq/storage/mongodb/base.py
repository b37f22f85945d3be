"""The connection, and the parts of queries that all table operations share."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager

from checkerq.model import Status
from checkerq.storage.engine.space import Space
from checkerq.storage.engine.tables import (
    UNFENCED,
    Tables,
)
from checkerq.storage.mongodb.beside import Beside
from checkerq.storage.mongodb.database import Database
from checkerq.storage.mongodb.documents import Document

ONE_BATCH = 100_000
READY = str(Status.READY)


class MongoBase(Tables):
    single_writer = False

    def __init__(self, database: Database) -> None:
        self._db, self._beside = database, Beside(database)

    def connection(self) -> AbstractContextManager[None]:
        return self._db.connection()

    def transaction(self) -> AbstractContextManager[None]:
        return self._db.transaction()

    def snapshot(self) -> AbstractContextManager[None]:
        return self._db.snapshot()

    def ping(self) -> None:
        self._db.queues.find_one({"_id": 0})

    def close(self) -> None:
        self._db.close()

    def upkeep(self) -> None:
        self._db.abort_abandoned()
        self._db.build_size_index()

    def space(self) -> Space | None:
        return self._db.space()

    def shortfalls(self) -> Mapping[str, str]:
        return self._db.shortfalls

    @property
    def _size_index(self) -> str:
        return "by_size" if self._db.has_size_index else "by_key"

    def _outgoing(self, to: str | Document, start: float, end: float) -> Document:
        fenced = self._db.queues.distinct("_id", {"fence": {"$ne": UNFENCED}})
        times = {"$gte": start, "$lte": end}
        return {"deliver_to": to, "deliver_at": times, "queue_uid": {"$nin": fenced}}

    def _options(self, index: str | None = None) -> Document:
        return {"hint": index, "session": self._db.session, "batch_size": ONE_BATCH}


def ready_in(uid: int, lane: str) -> Document:
    return {"queue_uid": uid, "lane": lane, "status": READY}


def with_status(uid: int | Document, statuses: Sequence[Status]) -> Document:
    return {"queue_uid": uid, "status": {"$in": [str(status) for status in statuses]}}
