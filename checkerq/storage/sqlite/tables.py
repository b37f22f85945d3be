"""The engine's table operations in SQL. Queries name their index, so no plan can drift."""

from collections.abc import Collection, Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import msgspec

from checkerq.model import Message, Queue, QueueKey, Status
from checkerq.storage.engine import rows
from checkerq.storage.engine.tables import Line, QueueState, ReadyScan, Swap, Tables
from checkerq.storage.sqlite.database import Database

_COLUMNS = rows.Fixed._fields + rows.Varying._fields
_INSERT = f"INSERT INTO messages ({', '.join(_COLUMNS)}) VALUES ({', '.join('?' * len(_COLUMNS))})"
_UPDATE = (
    f"UPDATE messages SET {', '.join(f'{column} = ?' for column in rows.Varying._fields)}"
    " WHERE queue_uid = ? AND id = ?"
)
_READY = "messages INDEXED BY by_turn WHERE status = 'ready' AND queue_uid = ? AND lane = ?"
_NO_LIMIT = -1


class SqliteTables(Tables):
    single_writer = True

    def __init__(self, database: Database) -> None:
        self._database = database

    def connection(self) -> AbstractContextManager[None]:
        return self._database.connection()

    def transaction(self) -> AbstractContextManager[None]:
        return self._database.transaction()

    def snapshot(self) -> AbstractContextManager[None]:
        return self._database.snapshot()

    def ping(self) -> None:
        self._value("SELECT 1 FROM queues LIMIT 1")

    def close(self) -> None:
        self._database.close()

    def queues(self, keys: Collection[QueueKey]) -> dict[QueueKey, QueueState]:
        sql = "SELECT record FROM queues WHERE project = ? AND name = ?"
        records = ((key, self._value(sql, key.project, key.name)) for key in keys)
        return {key: rows.to_queue(record) for key, record in records if record}

    def queue_by_ref(self, project: str, ref: str) -> QueueKey | None:
        name = self._value("SELECT name FROM queues WHERE project = ? AND ref = ?", project, ref)
        return None if name is None else QueueKey(project, name)

    def metadata(self, key: QueueKey) -> bytes | None:
        metadata: bytes | None = self._value(
            "SELECT metadata FROM queues JOIN queue_metadata USING (uid)"
            " WHERE project = ? AND name = ?",
            *(key.project, key.name),
        )
        return metadata

    def list_queues(self, project: str, after: str, limit: int) -> list[Queue]:
        found = self._rows(
            "SELECT name, metadata FROM queues JOIN queue_metadata USING (uid)"
            " WHERE project = ? AND name > ? ORDER BY name LIMIT ?",
            *(project, after, limit),
        )
        return [Queue(QueueKey(project, name), metadata) for name, metadata in found]

    def add_queue(self, queue: QueueState, metadata: bytes) -> None:
        key = queue.key
        self._rows(
            "INSERT INTO queues (uid, project, name, ref, record) VALUES (?, ?, ?, ?, ?)",
            *(queue.uid, key.project, key.name, key.ref, rows.queue_record(queue)),
        )
        self._rows("INSERT INTO queue_metadata VALUES (?, ?)", queue.uid, metadata)

    def save_queues(self, queues: Sequence[QueueState], metadata: bytes | None = None) -> None:
        records = [(rows.queue_record(queue), queue.uid) for queue in queues]
        self._each("UPDATE queues SET record = ? WHERE uid = ?", records)
        if metadata is not None:
            sql = "UPDATE queue_metadata SET metadata = ? WHERE uid = ?"
            self._each(sql, [(metadata, queue.uid) for queue in queues])

    def drop_queue(self, queue: QueueState) -> None:
        self._rows("DELETE FROM queues WHERE uid = ?", queue.uid)
        self._rows("DELETE FROM queue_metadata WHERE uid = ?", queue.uid)
        self._rows("INSERT INTO dropped_queues VALUES (?)", queue.uid)

    def purge(self, limit: int) -> bool:
        uid = self._value("SELECT uid FROM dropped_queues LIMIT 1")
        if uid is None:
            return False
        removed = self._database.db.execute(
            "DELETE FROM messages WHERE rowid IN"
            " (SELECT rowid FROM messages INDEXED BY by_id WHERE queue_uid = ? LIMIT ?)",
            (uid, limit),
        )
        if removed.rowcount < limit:
            self._rows("DELETE FROM dropped_queues WHERE uid = ?", uid)
        return True

    def insert(self, messages: Sequence[Message]) -> None:
        self._each(_INSERT, [rows.fixed(message) + rows.varying(message) for message in messages])

    def swap(self, swaps: Sequence[Swap]) -> set[str]:
        if changed := [(*rows.varying(new), old.queue_uid, old.id) for old, new in swaps if new]:
            self._each(_UPDATE, changed)
        if removed := [(old.queue_uid, old.id) for old, new in swaps if new is None]:
            self._each("DELETE FROM messages WHERE queue_uid = ? AND id = ?", removed)
        # The transaction that read these messages still excludes every other writer.
        return set()

    def load(self, wanted: Collection[tuple[int, str]]) -> list[Message]:
        return self._messages("messages INDEXED BY by_id WHERE queue_uid = ? AND id = ?", wanted)

    def versions(self, wanted: Collection[tuple[int, str]]) -> dict[str, int]:
        return dict(
            self._rows(
                "SELECT messages.id, version FROM json_each(?) CROSS JOIN messages INDEXED BY by_id"
                " WHERE queue_uid = json_extract(value, '$[0]')"
                " AND messages.id = json_extract(value, '$[1]')",
                _json(wanted),
            )
        )

    def ready(self, scans: Sequence[ReadyScan]) -> list[Message]:
        return self._messages(f"{_READY} ORDER BY priority DESC, rank, sequence LIMIT ?", scans)

    def with_ready(self, lanes: Collection[tuple[int, str]]) -> list[tuple[int, str]]:
        return [lane for lane in lanes if self._value(f"SELECT 1 FROM {_READY} LIMIT 1", *lane)]

    def due(self, uids: Collection[int], now: float, limit: int) -> list[Message]:
        return self._messages(
            "messages INDEXED BY by_due WHERE queue_uid = ? AND due_at <= ?"
            " ORDER BY due_at LIMIT ?",
            [(uid, now, limit) for uid in uids],
        )

    def queues_with_due(self, now: float, uids: Collection[int] | None = None) -> list[QueueKey]:
        sql = (
            "SELECT project, name FROM queues WHERE EXISTS"
            " (SELECT 1 FROM messages INDEXED BY by_due WHERE queue_uid = uid AND due_at <= ?)"
        )
        if uids is None:
            found = self._rows(sql, now)
        else:
            found = self._rows(
                f"{sql} AND uid IN (SELECT value FROM json_each(?))", now, _json(uids)
            )
        return [QueueKey(project, name) for project, name in found]

    def page(self, uid: int, statuses: Sequence[Status], after: int, limit: int) -> list[Message]:
        return self._merged(uid, statuses, after, "ASC", limit)

    def newest(self, uid: int, statuses: Sequence[Status]) -> Message | None:
        return next(iter(self._merged(uid, statuses, 0, "DESC", 1)), None)

    def count(self, uid: int | None, status: Status, limit: int | None) -> int:
        source = "messages INDEXED BY by_status WHERE status = ? AND queue_uid"
        if uid is None:
            return self._count(f"{source} IN (SELECT uid FROM queues)", limit, status)
        return self._count(f"{source} = ?", limit, status, uid)

    def count_ahead(self, message: Message, lane: str, limit: int | None) -> int:
        line = (message.queue_uid, lane, message.priority)
        higher = self._count(f"{_READY} AND priority > ?", limit, *line)
        earlier = f"{_READY} AND priority = ? AND (rank, sequence) < (?, ?)"
        return higher + self._count(earlier, limit, *line, message.rank, message.sequence)

    def by_claim(self, uid: int, claim_id: str) -> list[Message]:
        source = "messages INDEXED BY by_claim WHERE queue_uid = ? AND claim_id = ?"
        return self._messages(source, [(uid, claim_id)])

    def by_idempotency_key(self, wanted: Collection[tuple[int, str]]) -> list[Message]:
        return self._messages(
            "messages INDEXED BY by_idempotency_key WHERE queue_uid = ? AND idempotency_key = ?",
            wanted,
        )

    def by_supersede_key(self, project: str, key: str) -> list[Message]:
        return self._messages(
            "messages INDEXED BY by_supersede_key WHERE project = ? AND open_supersede_key = ?",
            [(project, key)],
        )

    def head_rank(self, uid: int, line: Line) -> int | None:
        sql = f"SELECT rank FROM {_READY} AND priority = ? ORDER BY rank LIMIT 1"
        rank: int | None = self._value(sql, uid, line.lane, line.priority)
        return rank

    def last_ranks(self, owners: Sequence[tuple[int, str, int, str]]) -> list[int | None]:
        sql = (
            "SELECT rank FROM messages INDEXED BY by_open_owner WHERE queue_uid = ? AND lane = ?"
            " AND priority = ? AND open_owner = ? ORDER BY rank DESC LIMIT 1"
        )
        return [self._value(sql, *owner) for owner in owners]

    def held_lines(self, uid: int) -> set[tuple[str, int]]:
        return set(
            self._rows(
                "SELECT DISTINCT lane, priority FROM messages INDEXED BY by_status"
                " WHERE queue_uid = ? AND status IN ('claimed', 'delayed')",
                uid,
            )
        )

    def _merged(
        self, uid: int, statuses: Sequence[Status], after: int, direction: str, limit: int
    ) -> list[Message]:
        # A compound SELECT merges its arms in index order, where `status IN` would sort.
        arm = (
            "SELECT record, body, sequence FROM messages INDEXED BY by_status"
            " WHERE queue_uid = ? AND status = ? AND sequence > ?"
        )
        found = self._rows(
            f"{' UNION ALL '.join([arm] * len(statuses))} ORDER BY sequence {direction} LIMIT ?",
            *(value for status in statuses for value in (uid, status, after)),
            limit,
        )
        return [rows.to_message(record, body) for record, body, _ in found]

    def _messages(self, source: str, searches: Iterable[Sequence[object]]) -> list[Message]:
        sql, execute = f"SELECT record, body FROM {source}", self._database.db.execute
        return [rows.to_message(*row) for search in searches for row in execute(sql, search)]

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


def _json(values: Collection[object]) -> str:
    return msgspec.json.encode(list(values)).decode()
