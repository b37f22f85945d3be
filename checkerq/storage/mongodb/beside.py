"""What is stored beside a message's document: its parts, and its further destinations."""

from collections.abc import Collection, Iterable
from operator import itemgetter

from pymongo import DeleteOne, ReplaceOne, UpdateOne

from checkerq.storage.engine import rows
from checkerq.storage.engine.slices import first_slice
from checkerq.storage.mongodb.database import Database
from checkerq.storage.mongodb.documents import Document


class Beside:
    """Without transactions, the order of calls keeps every record's parts there: `add_parts`
    comes before the record is written, and `finish` after it."""

    def __init__(self, db: Database) -> None:
        self._db = db

    def add_parts(self, writes: rows.Writes) -> None:
        documents = [
            {
                "_id": token,
                "queue_uid": uid,
                "message_id": message_id,
                "size": len(value),
                "value": value,
            }
            for token, uid, message_id, value in writes.parts
        ]
        if documents:
            self._db.parts.insert_many(documents, session=self._db.session)

    def finish(self, writes: rows.Writes) -> None:
        self.discard(writes.unused_parts)
        changes: list[DeleteOne | ReplaceOne[Document]] = [
            DeleteOne(unused._asdict()) for unused in writes.unused_destinations
        ]
        for destination in writes.destinations:
            key = destination._asdict()
            del key["deliver_at"]
            changes.append(ReplaceOne(key, destination._asdict(), upsert=True))
        if changes:
            self._db.destinations.bulk_write(changes, session=self._db.session)

    def discard(self, tokens: Iterable[int]) -> None:
        marks = [
            UpdateOne({"_id": token}, {"$set": {"_id": token}}, upsert=True) for token in tokens
        ]
        if marks:
            self._db.unused_parts.bulk_write(marks, session=self._db.session)

    def erase(self, uid: int, ids: Collection[str]) -> None:
        of_messages = {"queue_uid": uid, "message_id": {"$in": list(ids)}}
        self.discard(p["_id"] for p in self._db.parts.find(of_messages, ["_id"], hint="by_message"))
        self._db.destinations.delete_many(of_messages)

    def values(self, tokens: Collection[int]) -> dict[int, bytes]:
        found = self._db.parts.find({"_id": {"$in": list(tokens)}}, ["value"])
        return {int(part["_id"]): part["value"] for part in found}

    def unused(self, limit: int) -> list[int]:
        return [
            found["_id"] for found in self._db.unused_parts.find({"_id": {"$gte": 0}}, limit=limit)
        ]

    def purge_unused(self, max_bytes: int) -> None:
        tokens = self.unused(256)
        done, size = [], 0
        # Finding a part's size reads the part, so it is asked of only a few at a time.
        while tokens and size < max_bytes:
            some, tokens = {"_id": {"$in": tokens[:8]}}, tokens[8:]
            size += sum(part["size"] for part in self._db.parts.find(some, ["size"]))
            done += some["_id"]["$in"]
        for collection in (self._db.parts, self._db.unused_parts):
            collection.delete_many({"_id": {"$in": done}})

    def purge_queue(self, uid: int, limit: int) -> bool:
        """Remove a slice of the queue's parts or destinations. False if none was left."""
        sizes = self._db.parts.find({"queue_uid": uid}, ["size"], hint="by_message", limit=limit)
        for collection, found in (
            (self._db.parts, first_slice(sizes, itemgetter("size"))),
            (
                self._db.destinations,
                self._db.destinations.find({"queue_uid": uid}, ["_id"], limit=limit),
            ),
        ):
            if ids := [document["_id"] for document in found]:
                collection.delete_many({"_id": {"$in": ids}})
                return True
        return False
