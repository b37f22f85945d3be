"""The engine's table operations in SQL. Queries name their index to fix the query plan."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import msgspec
from msgspec.structs import astuple

from checkerq.model import OPEN, Entry, Listing, Message, Status
from checkerq.storage.engine import rows
from checkerq.storage.engine.tables import (
    DROPPED,
    UNFENCED,
    Line,
    QueueState,
    ReadyScan,
    Swap,
    Tables,
)
from checkerq.storage.sqlite.database import Database

_COLUMNS = rows.Fixed._fields + rows.Varying._fields
_INSERT = f"INSERT INTO messages ({', '.join(_COLUMNS)}) VALUES ({', '.join('?' * len(_COLUMNS))})"
_UPDATE = (
    f"UPDATE messages SET {', '.join(f'{column} = ?' for column in rows.Varying._fields)}"
    " WHERE queue_uid = ? AND id = ?"
)
_DELETE = "DELETE FROM messages WHERE queue_uid = ? AND id = ?"
_ENTRY = ", ".join(f'"{column}"' for column in Entry.__struct_fields__)
_READY = "messages INDEXED BY by_turn WHERE status = 'ready' AND queue_uid = ? AND lane = ?"
_AMONG = "IN (SELECT value FROM json_each(?))"
_OUTGOING = (
    "messages INDEXED BY by_delivery WHERE deliver_at BETWEEN ? AND ?"
    f" AND EXISTS (SELECT 1 FROM queues WHERE uid = queue_uid AND fence = {UNFENCED})"
)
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

    def shortfalls(self) -> Mapping[str, str]:
        risk = "With synchronous=normal, a power cut can lose acknowledged writes."
        return {} if self._database.durable else {"durable": risk}

    def queues(self, uids: Collection[int]) -> dict[int, QueueState]:
        sql = f"SELECT uid, record, version, fence FROM queues WHERE uid {_AMONG}"
        return {uid: rows.to_queue(*row) for uid, *row in self._rows(sql, _json(uids))}

    def put_queue(self, queue: QueueState) -> None:
        values = (queue.uid, queue.version, queue.fence, rows.queue_record(queue))
        self._rows("INSERT OR REPLACE INTO queues VALUES (?, ?, ?, ?)", *values)

    def save_queues(self, queues: Sequence[QueueState]) -> None:
        records = [(rows.queue_record(queue), queue.version, queue.uid) for queue in queues]
        self._each("UPDATE queues SET record = ?, version = ? WHERE uid = ?", records)

    def set_fence(self, uid: int, expected: int, fence: int) -> bool:
        sql = "UPDATE queues SET fence = ?, version = version + 1 WHERE uid = ? AND fence = ?"
        return self._changed(sql, fence, uid, expected) == 1

    def dropped_queue(self) -> int | None:
        uid: int | None = self._value(f"SELECT uid FROM queues WHERE fence = {DROPPED} LIMIT 1")
        return uid

    def purge(self, uid: int, limit: int) -> None:
        for table, column in (("messages", "queue_uid"), ("entries", "scope")):
            some = f"SELECT rowid FROM {table} WHERE {column} = ? LIMIT ?"
            if self._changed(f"DELETE FROM {table} WHERE rowid IN ({some})", uid, limit):
                return
        self._rows("DELETE FROM queues WHERE uid = ?", uid)

    def entries(self, scope: int, kind: str, keys: Collection[str]) -> list[Entry]:
        search = "entry_by_key WHERE scope = ? AND kind = ? AND key = ?"
        return [entry for key in keys for entry in self._entries(search, scope, kind, key)]

    def entry_range(
        self, scope: int, kind: str, after: str, before: str, limit: int
    ) -> list[Entry]:
        return self._entries(
            "entry_by_key WHERE scope = ? AND kind = ? AND key > ? AND key < ?"
            " ORDER BY key LIMIT ?",
            *(scope, kind, after, before, limit),
        )

    def count_entries(self, scope: int, kind: str, after: str, before: str) -> int:
        source = "entries WHERE scope = ? AND kind = ? AND key > ? AND key < ?"
        return self._count(source, None, scope, kind, after, before)

    def erase_entries(self, scope: int, kind: str, after: str, before: str) -> None:
        sql = "DELETE FROM entries WHERE scope = ? AND kind = ? AND key > ? AND key < ?"
        self._rows(sql, scope, kind, after, before)

    def entries_by_alias(self, kind: str, alias: str) -> list[Entry]:
        return self._entries("entry_by_alias WHERE kind = ? AND alias = ?", kind, alias)

    def entry_group(self, kind: str, group: str, after: str, limit: int) -> list[Entry]:
        return self._entries(
            'entry_by_group WHERE kind = ? AND "group" = ? AND key > ? ORDER BY key LIMIT ?',
            *(kind, group, after, limit),
        )

    def due_entries(self, kind: str, now: float, limit: int) -> list[Entry]:
        search = "entry_by_due WHERE kind = ? AND due_at <= ? ORDER BY due_at LIMIT ?"
        return self._entries(search, kind, now, limit)

    def entry_versions(self, scope: int) -> dict[tuple[str, str], int]:
        found = self._rows("SELECT kind, key, version FROM entries WHERE scope = ?", scope)
        return {(kind, key): version for kind, key, version in found}

    def swap_entry(self, old: Entry | None, new: Entry | None) -> None:
        if new is not None:
            places = ", ".join("?" * len(Entry.__struct_fields__))
            sql = f"INSERT OR REPLACE INTO entries ({_ENTRY}) VALUES ({places})"
            self._rows(sql, *astuple(new))
        elif old is not None:
            sql = "DELETE FROM entries WHERE scope = ? AND kind = ? AND key = ?"
            self._rows(sql, old.scope, old.kind, old.key)

    def insert(self, messages: Sequence[Message]) -> None:
        self._each(_INSERT, [rows.fixed(message) + rows.varying(message) for message in messages])

    def erase(self, uid: int, ids: Collection[str]) -> None:
        self._each(_DELETE, [(uid, message_id) for message_id in ids])

    def swap(self, swaps: Sequence[Swap]) -> set[str]:
        if changed := [(*rows.varying(new), old.queue_uid, old.id) for old, new in swaps if new]:
            self._each(_UPDATE, changed)
        if removed := [(old.queue_uid, old.id) for old, new in swaps if new is None]:
            self._each(_DELETE, removed)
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

    def version_page(self, uid: int, after: str, limit: int) -> dict[str, int]:
        # The page is fetched as one row, because each fetch releases the GIL and must wait for it.
        page = self._value(
            "SELECT json_group_object(id, version) FROM (SELECT id, version FROM messages"
            " INDEXED BY by_id WHERE queue_uid = ? AND id > ? ORDER BY id LIMIT ?)",
            *(uid, after, limit),
        )
        return msgspec.json.decode(page, type=dict[str, int])

    def ready(self, scans: Sequence[ReadyScan]) -> list[Message]:
        head = f"{_READY} ORDER BY priority DESC, rank, sequence LIMIT ?"
        return self._messages(head, [(scan.uid, scan.lane, scan.limit) for scan in scans])

    def with_ready(self, lanes: Collection[tuple[int, str]]) -> list[tuple[int, str]]:
        return [lane for lane in lanes if self._value(f"SELECT 1 FROM {_READY} LIMIT 1", *lane)]

    def due(self, uids: Collection[int], now: float, limit: int) -> list[Message]:
        return self._messages(
            "messages INDEXED BY by_due WHERE queue_uid = ? AND due_at <= ?"
            " ORDER BY due_at LIMIT ?",
            [(uid, now, limit) for uid in uids],
        )

    def queues_with_due(self, now: float, uids: Collection[int] | None = None) -> list[int]:
        sql = (
            f"SELECT uid FROM queues WHERE fence = {UNFENCED} AND EXISTS"
            " (SELECT 1 FROM messages INDEXED BY by_due WHERE queue_uid = uid AND due_at <= ?)"
        )
        if uids is None:
            return [uid for (uid,) in self._rows(sql, now)]
        among = f"{sql} AND uid {_AMONG}"
        return [uid for (uid,) in self._rows(among, now, _json(uids))]

    def page(self, uid: int, listing: Listing) -> list[Message]:
        beyond, order = ("<", "DESC") if listing.backwards else (">", "ASC")
        if listing.owner is None:
            # A compound SELECT merges its arms in index order, where `status IN` would sort.
            search = "by_status WHERE status = ?"
            arms: list[tuple[str, ...]] = [(status,) for status in listing.statuses]
        else:
            search = f"by_owner WHERE owner = ? AND status {_AMONG}"
            arms = [(listing.owner, _json(listing.statuses))]
        arm = (
            f"SELECT record, body, sequence FROM messages INDEXED BY {search}"
            f" AND queue_uid = ? AND sequence {beyond} ?"
        )
        found = self._rows(
            f"{' UNION ALL '.join([arm] * len(arms))} ORDER BY sequence {order} LIMIT ?",
            *(value for values in arms for value in (*values, uid, listing.start)),
            listing.limit,
        )
        return [rows.to_message(record, body) for record, body, _ in found]

    def count(self, uid: int | None, status: Status, limit: int | None) -> int:
        source = "messages INDEXED BY by_status WHERE status = ? AND queue_uid"
        if uid is None:
            unfenced = f"SELECT uid FROM queues WHERE fence = {UNFENCED}"
            return self._count(f"{source} IN ({unfenced})", limit, status)
        return self._count(f"{source} = ?", limit, status, uid)

    def count_open(self, uids: Collection[int]) -> int:
        source = f"messages INDEXED BY by_status WHERE queue_uid {_AMONG} AND status {_AMONG}"
        return self._count(source, None, _json(uids), _json(OPEN))

    def open_counts(self) -> dict[tuple[int, str], int]:
        found = self._rows(
            "SELECT queue_uid, status, count(*) FROM messages INDEXED BY by_status"
            f" WHERE queue_uid IN (SELECT uid FROM queues) AND status {_AMONG}"
            " GROUP BY queue_uid, status",
            _json(OPEN),
        )
        return {(uid, status): count for uid, status, count in found}

    def count_outgoing(self, start: float, end: float) -> int:
        return self._count(f"{_OUTGOING} AND deliver_to IS NOT NULL", None, start, end)

    def stored_bytes(self, uids: Collection[int]) -> int:
        sums = (
            f"SELECT total(length(body) + length(record)) FROM messages WHERE queue_uid {_AMONG}",
            f"SELECT total(length(value)) FROM entries WHERE scope {_AMONG}",
        )
        return sum(int(self._value(sql, _json(uids))) for sql in sums)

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

    def destinations(self, after: str, before: str, until: float) -> list[str]:
        sql = (
            "SELECT deliver_to, deliver_at FROM messages INDEXED BY by_delivery"
            " WHERE deliver_to > ? AND deliver_to < ? ORDER BY deliver_to, deliver_at LIMIT 1"
        )
        found = []
        while earliest := self._rows(sql, after, before):
            after, at = earliest[0]
            found += [after] if at <= until else []
        return found

    def outgoing(self, destination: str, start: float, end: float, limit: int) -> list[Message]:
        return self._messages(
            f"{_OUTGOING} AND deliver_to = ? ORDER BY deliver_at LIMIT ?",
            [(start, end, destination, limit)],
        )

    def head_rank(self, uid: int, line: Line) -> int | None:
        sql = f"SELECT rank FROM {_READY} AND priority = ? AND rank >= ? ORDER BY rank LIMIT 1"
        rank: int | None = self._value(sql, uid, line.lane, line.priority, line.round)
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

    def _messages(self, source: str, searches: Iterable[Sequence[object]]) -> list[Message]:
        sql, execute = f"SELECT record, body FROM {source}", self._database.db.execute
        return [rows.to_message(*row) for search in searches for row in execute(sql, search)]

    def _entries(self, search: str, *values: object) -> list[Entry]:
        found = self._rows(f"SELECT {_ENTRY} FROM entries INDEXED BY {search}", *values)
        return [Entry(*row) for row in found]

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


def _json(values: Collection[object]) -> str:
    return msgspec.json.encode(list(values)).decode()
