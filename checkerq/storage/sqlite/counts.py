"""The operations that count."""

from collections.abc import Collection

from checkerq.model import OPEN, Message, Status
from checkerq.storage.engine.tables import (
    UNFENCED,
    Line,
    Turn,
)
from checkerq.storage.sqlite.base import AMONG, OUTGOING, READY, SqliteBase, as_json


class SqliteCounts(SqliteBase):
    def count(self, uid: int | None, status: Status, limit: int | None) -> int:
        source = "messages INDEXED BY by_status WHERE status = ? AND queue_uid"
        if uid is None:
            unfenced = f"SELECT uid FROM queues_v2 WHERE fence = {UNFENCED}"
            return self._count(f"{source} IN ({unfenced})", limit, status)
        return self._count(f"{source} = ?", limit, status, uid)

    def count_open(self, uids: Collection[int]) -> int:
        source = f"messages INDEXED BY by_status WHERE queue_uid {AMONG} AND status {AMONG}"
        return self._count(source, None, as_json(uids), as_json(OPEN))

    def open_counts(self) -> dict[tuple[int, str], int]:
        found = self._rows(
            "SELECT queue_uid, status, count(*) FROM messages INDEXED BY by_status"
            f" WHERE queue_uid IN (SELECT uid FROM queues_v2) AND status {AMONG}"
            " GROUP BY queue_uid, status",
            as_json(OPEN),
        )
        return {(uid, status): count for uid, status, count in found}

    def count_outgoing(self, start: float, end: float) -> int:
        return self._count(f"{OUTGOING} AND deliver_to IS NOT NULL", None, start, end)

    def stored_bytes(self, uids: Collection[int]) -> int:
        sums = (
            f"SELECT total(length(body) + length(record)) FROM messages WHERE queue_uid {AMONG}",
            f"SELECT total(length(value)) FROM parts WHERE queue_uid {AMONG}"
            " AND token NOT IN unused_parts",
            f"SELECT total(length(value)) FROM entries_v2 WHERE scope {AMONG}",
        )
        return sum(int(self._value(sql, as_json(uids))) for sql in sums)

    def count_ahead(self, message: Message, lane: str, limit: int | None) -> int:
        line = (message.queue_uid, lane, message.priority)
        higher = self._count(f"{READY} AND priority > ?", limit, *line)
        earlier = f"{READY} AND priority = ? AND (rank, sequence) < (?, ?)"
        return higher + self._count(earlier, limit, *line, message.rank, message.sequence)

    def count_in_line(
        self, uid: int, line: Line, after: Turn, before: Turn, limit: int
    ) -> tuple[int, Turn]:
        between = (
            f"{READY} AND priority = ? AND (rank, sequence) > (?, ?) AND (rank, sequence) < (?, ?)"
        )
        values = (uid, line.lane, line.priority, *after, *before)
        count = self._count(between, limit, *values)
        sql = f"SELECT rank, sequence FROM {between} ORDER BY rank, sequence LIMIT 1 OFFSET ?"
        last = self._rows(sql, *values, count - 1) if count else []
        return count, last[0] if last else after
