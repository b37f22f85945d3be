"""The engine's table operations in SQL. Queries name their index to fix the query plan."""

from collections.abc import Collection, Sequence
from operator import itemgetter

import msgspec

from checkerq.model import Listing, Message
from checkerq.storage.engine import rows
from checkerq.storage.engine.slices import first_slice
from checkerq.storage.engine.tables import (
    DROPPED,
    UNFENCED,
    Line,
    QueueState,
    ReadyScan,
    Swap,
)
from checkerq.storage.sqlite.base import AMONG, IS_UNFENCED, OUTGOING, READY, as_json
from checkerq.storage.sqlite.counts import SqliteCounts
from checkerq.storage.sqlite.entries import SqliteEntries

_COLUMNS = rows.Fixed._fields + rows.Varying._fields
_INSERT = f"INSERT INTO messages ({', '.join(_COLUMNS)}) VALUES ({', '.join('?' * len(_COLUMNS))})"
_UPDATE = (
    f"UPDATE messages SET {', '.join(f'{column} = ?' for column in rows.Varying._fields)}"
    " WHERE queue_uid = ? AND id = ?"
)
_DELETE = "DELETE FROM messages WHERE queue_uid = ? AND id = ?"
_OWNED = "messages INDEXED BY by_owner WHERE queue_uid = ?"
_ALSO_OUTGOING = (
    "destinations AS d INDEXED BY destination_by_time CROSS JOIN messages INDEXED BY by_id"
    " ON messages.queue_uid = d.queue_uid AND id = message_id"
    f" WHERE d.deliver_at BETWEEN ? AND ? AND {IS_UNFENCED}"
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


class SqliteTables(SqliteEntries, SqliteCounts):
    def queues(self, uids: Collection[int]) -> dict[int, QueueState]:
        sql = f"SELECT uid, record, version, fence FROM queues_v2 WHERE uid {AMONG}"
        return {uid: rows.to_queue(*row) for uid, *row in self._rows(sql, as_json(uids))}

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
                        f" IN (SELECT id FROM messages WHERE rowid {AMONG})",
                        *(uid, as_json(some)),
                    )
                self._rows(f"DELETE FROM {table} WHERE rowid {AMONG}", as_json(some))
                return
        self._rows("DELETE FROM queues_v2 WHERE uid = ?", uid)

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
            self._rows(f"SELECT token, value FROM parts WHERE token {AMONG}", as_json(tokens))
        )

    def has_unused_parts(self) -> bool:
        return bool(self._rows("SELECT 1 FROM unused_parts LIMIT 1"))

    def purge_parts(self, max_bytes: int) -> None:
        sizes = self._rows(
            "SELECT token, ifnull(length(value), 0) FROM unused_parts LEFT JOIN parts USING (token)"
            " LIMIT 256"
        )
        tokens = as_json([token for token, _ in first_slice(sizes, itemgetter(1), max_bytes)])
        for table in ("parts", "unused_parts"):
            self._rows(f"DELETE FROM {table} WHERE token {AMONG}", tokens)

    def load(self, wanted: Collection[tuple[int, str]]) -> list[Message]:
        return self._messages("messages INDEXED BY by_id WHERE queue_uid = ? AND id = ?", wanted)

    def versions(self, wanted: Collection[tuple[int, str]]) -> dict[str, int]:
        return dict(
            self._rows(
                "SELECT messages.id, version FROM json_each(?) CROSS JOIN messages INDEXED BY by_id"
                " WHERE queue_uid = json_extract(value, '$[0]')"
                " AND messages.id = json_extract(value, '$[1]')",
                as_json(wanted),
            )
        )

    def version_page(self, uid: int, after: str, limit: int) -> dict[str, int]:
        return self._by_id("version", uid, after, limit)

    def message_sizes(self, uid: int, after: str, limit: int) -> dict[str, int]:
        return self._by_id("length(body) + length(record)", uid, after, limit)

    def ready(self, scans: Sequence[ReadyScan]) -> list[Message]:
        head = f"{READY} ORDER BY priority DESC, rank, sequence LIMIT ?"
        return self._messages(head, [(scan.uid, scan.lane, scan.limit) for scan in scans])

    def with_ready(self, lanes: Collection[tuple[int, str]]) -> list[tuple[int, str]]:
        return [lane for lane in lanes if self._value(f"SELECT 1 FROM {READY} LIMIT 1", *lane)]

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
        among = f"{sql} AND uid {AMONG}"
        return [uid for (uid,) in self._rows(among, now, as_json(uids))]

    def page(self, uid: int, listing: Listing) -> list[Message]:
        beyond, order = ("<", "DESC") if listing.backwards else (">", "ASC")
        if listing.owner is None:
            # A compound SELECT merges its arms in index order, where `status IN` would sort.
            search = "by_status WHERE status = ?"
            arms: list[tuple[str, ...]] = [(status,) for status in listing.statuses]
        else:
            search = f"by_owner WHERE owner = ? AND status {AMONG}"
            arms = [(listing.owner, as_json(listing.statuses))]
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
        first = self._messages(f"{OUTGOING} AND deliver_to = ? ORDER BY deliver_at LIMIT ?", search)
        others = f"{_ALSO_OUTGOING} AND d.deliver_to = ? ORDER BY d.deliver_at LIMIT ?"
        return rows.earliest(first + self._messages(others, search), destination, limit)

    def head_rank(self, uid: int, line: Line) -> int | None:
        sql = f"SELECT rank FROM {READY} AND priority = ? AND rank >= ? ORDER BY rank LIMIT 1"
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
