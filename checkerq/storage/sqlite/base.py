"""The connection, and the ways of running a statement that all table operations share."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import msgspec

from checkerq.model import Message
from checkerq.storage.engine import rows
from checkerq.storage.engine.space import Space
from checkerq.storage.engine.tables import (
    UNFENCED,
    Tables,
)
from checkerq.storage.sqlite.database import Database

READY = "messages INDEXED BY by_turn WHERE status = 'ready' AND queue_uid = ? AND lane = ?"
AMONG = "IN (SELECT value FROM json_each(?))"
IS_UNFENCED = (
    f"EXISTS (SELECT 1 FROM queues_v2 WHERE uid = messages.queue_uid AND fence = {UNFENCED})"
)
OUTGOING = f"messages INDEXED BY by_delivery WHERE deliver_at BETWEEN ? AND ? AND {IS_UNFENCED}"
_NO_LIMIT = -1


class SqliteBase(Tables):
    single_writer = local = True

    def __init__(self, database: Database) -> None:
        self._database = database

    def connection(self) -> AbstractContextManager[None]:
        return self._database.connection()

    def transaction(self) -> AbstractContextManager[None]:
        return self._database.transaction()

    def snapshot(self) -> AbstractContextManager[None]:
        return self._database.snapshot()

    def ping(self) -> None:
        self._value("SELECT 1 FROM queues_v2 LIMIT 1")

    def close(self) -> None:
        self._database.close()

    def upkeep(self) -> None:
        self._database.keep_reserve()

    def space(self) -> Space | None:
        return self._database.space()

    def shortfalls(self) -> Mapping[str, str]:
        risk = "With synchronous=normal, a power cut can lose acknowledged writes."
        return {} if self._database.durable else {"durable": risk}

    def _pairs(self, sql: str, *values: object) -> dict[str, int]:
        # They are fetched as one row, because each row hands the interpreter to another thread.
        pairs = self._value(f"SELECT json_group_object(name, number) FROM ({sql})", *values)
        return dict(sorted(msgspec.json.decode(pairs, type=dict[str, int]).items()))

    def _messages(self, source: str, searches: Iterable[Sequence[object]]) -> list[Message]:
        sql, execute = f"SELECT record, body FROM {source}", self._database.db.execute
        return [rows.to_message(*row) for search in searches for row in execute(sql, search)]

    def _changed(self, sql: str, *values: object) -> int:
        return self._database.db.execute(sql, values).rowcount

    def _count(self, source: str, limit: int | None, *values: object) -> int:
        sql = f"SELECT count(*) FROM (SELECT 1 FROM {source} LIMIT ?)"
        return int(self._value(sql, *values, limit or _NO_LIMIT))

    def _value(self, sql: str, *values: object) -> Any:
        found = self._rows(sql, *values)
        return found[0][0] if found else None

    def _rows(self, sql: str, *values: object) -> list[Any]:
        return self._database.db.execute(sql, values).fetchall()

    def _each(self, sql: str, values: Iterable[Sequence[object]]) -> None:
        self._database.db.executemany(sql, values)


def as_json(values: Collection[object]) -> str:
    return msgspec.json.encode(list(values)).decode()
