"""The engine's table operations in SQL. Queries name their index to fix the query plan."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from operator import itemgetter
from typing import Any

import msgspec
from msgspec.structs import astuple

from checkerq.model import OPEN, Entry, Listing, Message, Status
from checkerq.storage.engine import rows
from checkerq.storage.engine.slices import first_slice
from checkerq.storage.engine.space import Space
from checkerq.storage.engine.tables import (
    DROPPED,
    UNFENCED,
    Line,
    QueueState,
    ReadyScan,
    Swap,
    Tables,
    Turn,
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
_OWNED = "messages INDEXED BY by_owner WHERE queue_uid = ?"
_AMONG = "IN (SELECT value FROM json_each(?))"
_UNFENCED = (
    f"EXISTS (SELECT 1 FROM queues_v2 WHERE uid = messages.queue_uid AND fence = {UNFENCED})"
)
_OUTGOING = f"messages INDEXED BY by_delivery WHERE deliver_at BETWEEN ? AND ? AND {_UNFENCED}"
_ALSO_OUTGOING = (
    "destinations AS d INDEXED BY destination_by_time CROSS JOIN messages INDEXED BY by_id"
    " ON messages.queue_uid = d.queue_uid AND id = message_id"
    f" WHERE d.deliver_at BETWEEN ? AND ? AND {_UNFENCED}"
)
_DESTINATION_INDEXES = (
    "messages INDEXED BY by_delivery",
    "destinations INDEXED BY destination_by_time",
)
_PURGED = (
    ("messages", "queue_uid", "length(body) + length(record)"),
    ("parts", "queue_uid", "length(value)"),
    ("entries_v2", "scope", "length(value)"),
)
_NO_LIMIT = -1


class SqliteTables(Tables):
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

    def queues(self, uids: Collection[int]) -> dict[int, QueueState]:
        sql = f"SELECT uid, record, version, fence FROM queues_v2 WHERE uid {_AMONG}"
        return {uid: rows.to_queue(*row) for uid, *row in self._rows(sql, _json(uids))}

    def put_queue(self, queue: QueueState) -> None:
        values = (queue.uid, queue.version, queue.fence, rows.queue_record(queue))
        self._rows("INSERT OR REPLACE INTO queues_v2 VALUES (?, ?, ?, ?)", *values)

    def save_queues(self, queues: Sequence[QueueState]) -> None:
        records = [(rows.queue_record(queue), queue.version, queue.uid) for queue in queues]
        self._each("UPDATE queues_v2 SET record = ?, version = ? WHERE uid = ?", records)

    def set_fence(self, uid: int, expected: int, fence: int) -> bool:
        sql = "UPDATE queues_v2 SET fence = ?, version = version + 1 WHERE uid = ? AND fence = ?"
        return self._changed(sql, fence, uid, expected) == 1

    def dropped_queue(self) -> int | None:
        uid: int | None = self._value(f"SELECT uid FROM queues_v2 WHERE fence = {DROPPED} LIMIT 1")
        return uid

    def purge(self, uid: int, limit: int) -> None:
        for table, column, size in _PURGED:
            sizes = self._rows(
                f"SELECT rowid, {size} FROM {table} WHERE {column} = ? LIMIT ?", uid, limit
            )
            if some := [rowid for rowid, _ in first_slice(sizes, itemgetter(1))]:
                if table == "messages":
                    self._rows(
                        "DELETE FROM destinations WHERE queue_uid = ? AND message_id"
                        f" IN (SELECT id FROM messages WHERE rowid {_AMONG})",
                        *(uid, _json(some)),
                    )
                self._rows(f"DELETE FROM {table} WHERE rowid {_AMONG}", _json(some))
                return
        self._rows("DELETE FROM queues_v2 WHERE uid = ?", uid)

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
        source = "entries_v2 WHERE scope = ? AND kind = ? AND key > ? AND key < ?"
        return self._count(source, None, scope, kind, after, before)

    def erase_entries(self, scope: int, kind: str, after: str, before: str) -> None:
        sql = "DELETE FROM entries_v2 WHERE scope = ? AND kind = ? AND key > ? AND key < ?"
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
        found = self._rows("SELECT kind, key, version FROM entries_v2 WHERE scope = ?", scope)
        return {(kind, key): version for kind, key, version in found}

    def swap_entry(self, old: Entry | None, new: Entry | None) -> None:
        if new is not None:
            places = ", ".join("?" * len(Entry.__struct_fields__))
            sql = f"INSERT OR REPLACE INTO entries_v2 ({_ENTRY}) VALUES ({places})"
            self._rows(sql, *astuple(new))
        elif old is not None:
            sql = "DELETE FROM entries_v2 WHERE scope = ? AND kind = ? AND key = ?"
            self._rows(sql, old.scope, old.kind, old.key)

    def entry_kinds(self, scope: int) -> list[str]:
        sql = (
            "SELECT min(kind) FROM entries_v2 INDEXED BY entry_by_key WHERE scope = ? AND kind > ?"
        )
        kinds: list[str] = []
        while kind := self._value(sql, scope, kinds[-1] if kinds else ""):
            kinds.append(kind)
        return kinds

    def entry_sizes(
        self, scope: int, kind: str, after: str, before: str, limit: int
    ) -> dict[str, int]:
        return self._pairs(
            "SELECT key AS name, length(value) AS number FROM entries_v2 INDEXED BY entry_by_key"
            " WHERE scope = ? AND kind = ? AND key > ? AND key < ? ORDER BY key LIMIT ?",
            *(scope, kind, after, before, limit),
        )

    def insert(self, messages: Sequence[Message]) -> None:
        writes = rows.Writes()
        records = filter(None, (writes.add(None, message) for message in messages))
        self._each(_INSERT, [rows.fixed(record) + rows.varying(record) for record in records])
        self._write_beside(writes)

    def erase(self, uid: int, ids: Collection[str]) -> None:
        keys, where = [(uid, i) for i in ids], "WHERE queue_uid = ? AND message_id = ?"
        self._each(_DELETE, keys)
        self._each(f"INSERT OR IGNORE INTO unused_parts SELECT token FROM parts {where}", keys)
        self._each(f"DELETE FROM destinations {where}", keys)

    def swap(self, swaps: Sequence[Swap]) -> set[str]:
        writes = rows.Writes()
        records = [(old, writes.add(old, new), (old.queue_uid, old.id)) for old, new in swaps]
        # A message of the first format has its large body in its row until it is first changed.
        if emptied := [key for old, new, key in records if new and old.body and not new.body]:
            self._each("UPDATE messages SET body = x'' WHERE queue_uid = ? AND id = ?", emptied)
        owners = [(o, *key) for _, new, key in records if new and (o := rows.corrected_owner(new))]
        if owners:
            self._each("UPDATE messages SET owner = ? WHERE queue_uid = ? AND id = ?", owners)
        if changed := [(*rows.varying(new), *key) for _, new, key in records if new]:
            self._each(_UPDATE, changed)
        if removed := [key for _, new, key in records if new is None]:
            self._each(_DELETE, removed)
        self._write_beside(writes)
        # No swap can fail: the transaction that read these messages still excludes other writers.
        return set()

    def parts(self, tokens: Collection[int]) -> dict[int, bytes]:
        return dict(
            self._rows(f"SELECT token, value FROM parts WHERE token {_AMONG}", _json(tokens))
        )

    def has_unused_parts(self) -> bool:
        return bool(self._rows("SELECT 1 FROM unused_parts LIMIT 1"))

    def purge_parts(self, max_bytes: int) -> None:
        sizes = self._rows(
            "SELECT token, ifnull(length(value), 0) FROM unused_parts LEFT JOIN parts USING (token)"
            " LIMIT 256"
        )
        tokens = _json([token for token, _ in first_slice(sizes, itemgetter(1), max_bytes)])
        for table in ("parts", "unused_parts"):
            self._rows(f"DELETE FROM {table} WHERE token {_AMONG}", tokens)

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
        return self._by_id("version", uid, after, limit)

    def message_sizes(self, uid: int, after: str, limit: int) -> dict[str, int]:
        return self._by_id("length(body) + length(record)", uid, after, limit)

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
            f"SELECT uid FROM queues_v2 WHERE fence = {UNFENCED} AND EXISTS"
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

    def newest_owned(self, owners: Collection[tuple[int, str]]) -> list[Message]:
        sql = f"SELECT record FROM {_OWNED} AND owner = ? ORDER BY sequence DESC LIMIT 1"
        return [rows.to_message(r, b"") for owner in owners if (r := self._value(sql, *owner))]

    def owned(self, uid: int, after: str, limit: int) -> list[tuple[str, Message]]:
        sql = f"SELECT owner, record FROM {_OWNED} AND owner > ? ORDER BY owner, sequence LIMIT ?"
        return [(o, rows.to_message(r, b"")) for o, r in self._rows(sql, uid, after, limit)]

    def count(self, uid: int | None, status: Status, limit: int | None) -> int:
        source = "messages INDEXED BY by_status WHERE status = ? AND queue_uid"
        if uid is None:
            unfenced = f"SELECT uid FROM queues_v2 WHERE fence = {UNFENCED}"
            return self._count(f"{source} IN ({unfenced})", limit, status)
        return self._count(f"{source} = ?", limit, status, uid)

    def count_open(self, uids: Collection[int]) -> int:
        source = f"messages INDEXED BY by_status WHERE queue_uid {_AMONG} AND status {_AMONG}"
        return self._count(source, None, _json(uids), _json(OPEN))

    def open_counts(self) -> dict[tuple[int, str], int]:
        found = self._rows(
            "SELECT queue_uid, status, count(*) FROM messages INDEXED BY by_status"
            f" WHERE queue_uid IN (SELECT uid FROM queues_v2) AND status {_AMONG}"
            " GROUP BY queue_uid, status",
            _json(OPEN),
        )
        return {(uid, status): count for uid, status, count in found}

    def count_outgoing(self, start: float, end: float) -> int:
        return self._count(f"{_OUTGOING} AND deliver_to IS NOT NULL", None, start, end)

    def stored_bytes(self, uids: Collection[int]) -> int:
        sums = (
            f"SELECT total(length(body) + length(record)) FROM messages WHERE queue_uid {_AMONG}",
            f"SELECT total(length(value)) FROM parts WHERE queue_uid {_AMONG}"
            " AND token NOT IN unused_parts",
            f"SELECT total(length(value)) FROM entries_v2 WHERE scope {_AMONG}",
        )
        return sum(int(self._value(sql, _json(uids))) for sql in sums)

    def count_ahead(self, message: Message, lane: str, limit: int | None) -> int:
        line = (message.queue_uid, lane, message.priority)
        higher = self._count(f"{_READY} AND priority > ?", limit, *line)
        earlier = f"{_READY} AND priority = ? AND (rank, sequence) < (?, ?)"
        return higher + self._count(earlier, limit, *line, message.rank, message.sequence)

    def count_in_line(
        self, uid: int, line: Line, after: Turn, before: Turn, limit: int
    ) -> tuple[int, Turn]:
        between = (
            f"{_READY} AND priority = ? AND (rank, sequence) > (?, ?) AND (rank, sequence) < (?, ?)"
        )
        values = (uid, line.lane, line.priority, *after, *before)
        count = self._count(between, limit, *values)
        sql = f"SELECT rank, sequence FROM {between} ORDER BY rank, sequence LIMIT 1 OFFSET ?"
        last = self._rows(sql, *values, count - 1) if count else []
        return count, last[0] if last else after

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
        found: set[str] = set()
        for index in _DESTINATION_INDEXES:
            # One statement seeks from each destination to the next.
            following = (
                f"SELECT min(deliver_to) FROM {index} WHERE deliver_to < ?2 AND deliver_to >"
            )
            names = self._value(
                f"WITH RECURSIVE known(name) AS (SELECT ({following} ?1) UNION ALL"
                f" SELECT ({following} name) FROM known WHERE name IS NOT NULL)"
                " SELECT json_group_array(name) FROM known WHERE EXISTS"
                f" (SELECT 1 FROM {index} WHERE deliver_to = name AND deliver_at <= ?3)",
                *(after, before, until),
            )
            found.update(msgspec.json.decode(names))
        return sorted(found)

    def outgoing(self, destination: str, start: float, end: float, limit: int) -> list[Message]:
        search = [(start, end, destination, limit)]
        first = self._messages(
            f"{_OUTGOING} AND deliver_to = ? ORDER BY deliver_at LIMIT ?", search
        )
        others = f"{_ALSO_OUTGOING} AND d.deliver_to = ? ORDER BY d.deliver_at LIMIT ?"
        return rows.earliest(first + self._messages(others, search), destination, limit)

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

    def _write_beside(self, writes: rows.Writes) -> None:
        if not writes:
            return
        self._each("INSERT INTO parts VALUES (?, ?, ?, ?)", writes.parts)
        self._each("INSERT OR IGNORE INTO unused_parts VALUES (?)", zip(writes.unused_parts))
        self._each(
            "DELETE FROM destinations WHERE queue_uid = ? AND message_id = ? AND deliver_to = ?",
            [unused[:3] for unused in writes.unused_destinations],
        )
        self._each("INSERT OR REPLACE INTO destinations VALUES (?, ?, ?, ?)", writes.destinations)

    def _by_id(self, number: str, uid: int, after: str, limit: int) -> dict[str, int]:
        return self._pairs(
            f"SELECT id AS name, {number} AS number FROM messages INDEXED BY by_id"
            " WHERE queue_uid = ? AND id > ? ORDER BY id LIMIT ?",
            *(uid, after, limit),
        )

    def _pairs(self, sql: str, *values: object) -> dict[str, int]:
        # They are fetched as one row, because each row hands the interpreter to another thread.
        pairs = self._value(f"SELECT json_group_object(name, number) FROM ({sql})", *values)
        return dict(sorted(msgspec.json.decode(pairs, type=dict[str, int]).items()))

    def _messages(self, source: str, searches: Iterable[Sequence[object]]) -> list[Message]:
        sql, execute = f"SELECT record, body FROM {source}", self._database.db.execute
        return [rows.to_message(*row) for search in searches for row in execute(sql, search)]

    def _entries(self, search: str, *values: object) -> list[Entry]:
        found = self._rows(f"SELECT {_ENTRY} FROM entries_v2 INDEXED BY {search}", *values)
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
