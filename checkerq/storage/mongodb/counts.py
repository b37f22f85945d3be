"""The operations that count."""

from collections.abc import Collection
from typing import Any

from checkerq.model import OPEN, Message, Status
from checkerq.storage.engine.tables import (
    UNFENCED,
    Line,
    Turn,
)
from checkerq.storage.mongodb.base import MongoBase, ready_in, with_status
from checkerq.storage.mongodb.documents import Document


class MongoCounts(MongoBase):
    def count(self, uid: int | None, status: Status, limit: int | None) -> int:
        among = uid or {"$in": self._db.queues.distinct("_id", {"fence": UNFENCED})}
        return self._count("by_status", {"queue_uid": among, "status": str(status)}, limit)

    def count_open(self, uids: Collection[int]) -> int:
        return self._count("by_status", with_status({"$in": list(uids)}, OPEN), None)

    def open_counts(self) -> dict[tuple[int, str], int]:
        pipeline: list[Document] = [
            {"$match": with_status({"$gt": 0}, OPEN)},
            {"$group": {"_id": ["$queue_uid", "$status"], "count": {"$sum": 1}}},
        ]
        found = self._db.messages.aggregate(pipeline, hint="by_status")
        return {(int(group["_id"][0]), group["_id"][1]): group["count"] for group in found}

    def count_outgoing(self, start: float, end: float) -> int:
        return self._count("by_delivery", self._outgoing({"$gt": ""}, start, end), None)

    def stored_bytes(self, uids: Collection[int]) -> int:
        among: Document = {"$in": list(uids)}
        inline = {"$add": [{"$binarySize": "$body"}, {"$binarySize": "$record"}]}
        unsized = {"scope": among, "size": None}
        sums: list[tuple[Any, Document, object, str]] = [
            (self._db.messages, {"queue_uid": among}, inline, "by_status"),
            (
                self._db.parts,
                {"queue_uid": among, "_id": {"$nin": self._beside.unused(10_000)}},
                "$size",
                "by_message",
            ),
            (self._db.entries, {"scope": among}, "$size", self._size_index),
            (self._db.entries, unsized, {"$binarySize": "$value"}, self._size_index),
        ]
        return sum(
            group["size"]
            for held, match, size, index in sums
            for group in held.aggregate(
                [{"$match": match}, {"$group": {"_id": None, "size": {"$sum": size}}}], hint=index
            )
        )

    def count_ahead(self, message: Message, lane: str, limit: int | None) -> int:
        priority, rank = message.priority, message.rank
        ahead: list[Document] = [
            {"priority": {"$gt": priority}},
            {"priority": priority, "rank": {"$lt": rank}},
            {"priority": priority, "rank": rank, "sequence": {"$lt": message.sequence}},
        ]
        ready = ready_in(message.queue_uid, lane)
        return sum(self._count("by_turn", ready | part, limit) for part in ahead)

    def count_in_line(
        self, uid: int, line: Line, after: Turn, before: Turn, limit: int
    ) -> tuple[int, Turn]:
        # A range over two fields is three ranges of the index.
        ranges: list[Document] = [
            {"rank": after[0], "sequence": {"$gt": after[1]}},
            {"rank": {"$gt": after[0], "$lt": before[0]}},
            {"rank": before[0], "sequence": {"$lt": before[1]}},
        ]
        if after[0] == before[0]:
            ranges = [{"rank": after[0], "sequence": {"$gt": after[1], "$lt": before[1]}}]
        count, last = 0, after
        for turns in ranges:
            pipeline: list[Document] = [
                {"$match": ready_in(uid, line.lane) | {"priority": line.priority} | turns},
                {"$sort": {"rank": 1, "sequence": 1}},
                {"$limit": limit - count},
                {
                    "$group": {
                        "_id": None,
                        "n": {"$sum": 1},
                        "last": {"$last": {"$concatArrays": [["$rank"], ["$sequence"]]}},
                    }
                },
            ]
            for found in self._db.latest_messages.aggregate(pipeline, hint="by_turn"):
                count, last = count + found["n"], (int(found["last"][0]), int(found["last"][1]))
            if count == limit:
                break
        return count, last

    def _count(self, index: str, match: Document, limit: int | None) -> int:
        bound: Document = {"limit": limit} if limit else {}
        return self._db.messages.count_documents(match, self._db.session, hint=index, **bound)
