"""The operations on entries."""

from collections.abc import Collection, Sequence
from typing import Any

from checkerq.model import Entry
from checkerq.storage.engine.tables import (
    Raced,
)
from checkerq.storage.mongodb import documents
from checkerq.storage.mongodb.base import MongoBase
from checkerq.storage.mongodb.documents import Document

_UNKNOWN_SIZE = 128 << 10
"""Stands for the size of an entry that the first format stored."""


class MongoEntries(MongoBase):
    def entries(self, scope: int, kind: str, keys: Collection[str]) -> list[Entry]:
        return self._entries("by_key", {"scope": scope, "kind": kind, "key": {"$in": list(keys)}})

    def entry_range(
        self, scope: int, kind: str, after: str, before: str, limit: int
    ) -> list[Entry]:
        match = {"scope": scope, "kind": kind, "key": {"$gt": after, "$lt": before}}
        return self._entries("by_key", match, sort=[("key", 1)], limit=limit)

    def count_entries(self, scope: int, kind: str, after: str, before: str) -> int:
        match = {"scope": scope, "kind": kind, "key": {"$gt": after, "$lt": before}}
        return self._db.entries.count_documents(match, hint="by_key")

    def erase_entries(self, scope: int, kind: str, after: str, before: str) -> None:
        match = {"scope": scope, "kind": kind, "key": {"$gt": after, "$lt": before}}
        self._db.entries.delete_many(match, hint="by_key")

    def entries_by_alias(self, kind: str, alias: str) -> list[Entry]:
        return self._entries("by_alias", {"kind": kind, "alias": alias})

    def entry_group(self, kind: str, group: str, after: str, limit: int) -> list[Entry]:
        match = {"kind": kind, "group": group, "key": {"$gt": after}}
        return self._entries("by_group", match, sort=[("key", 1)], limit=limit)

    def due_entries(self, kind: str, now: float, limit: int) -> list[Entry]:
        match = {"kind": kind, "due_at": {"$lte": now}}
        return self._entries("by_due", match, sort=[("due_at", 1)], limit=limit)

    def entry_versions(self, scope: int) -> dict[tuple[str, str], int]:
        found = self._db.entries.find({"scope": scope}, ["kind", "key", "version"], hint="by_key")
        return {(entry["kind"], entry["key"]): int(entry["version"]) for entry in found}

    def swap_entry(self, old: Entry | None, new: Entry | None) -> None:
        entries = self._db.entries
        if old is None:
            if new is not None:
                entries.insert_one(documents.from_entry(new))
            return
        stored = {"scope": old.scope, "kind": old.kind, "key": old.key, "version": old.version}
        if new is None:
            swapped = entries.delete_one(stored).deleted_count
        else:
            swapped = entries.replace_one(stored, documents.from_entry(new)).matched_count
        if not swapped:
            raise Raced

    def insert_entries(self, entries: Sequence[Entry]) -> None:
        self._db.entries.insert_many(list(map(documents.from_entry, entries)))

    def entry_kinds(self, scope: int) -> list[str]:
        return sorted(self._db.entries.distinct("kind", {"scope": scope}))

    def entry_sizes(
        self, scope: int, kind: str, after: str, before: str, limit: int
    ) -> dict[str, int]:
        match = {"scope": scope, "kind": kind, "key": {"$gt": after, "$lt": before}}
        fields, order = {"_id": False, "key": True, "size": True}, [("key", 1)]
        options = self._options(self._size_index)
        found = self._db.entries.find(match, fields, sort=order, limit=limit, **options)
        return {e["key"]: _UNKNOWN_SIZE if e.get("size") is None else e["size"] for e in found}

    def _entries(self, index: str, match: Document, **options: Any) -> list[Entry]:
        found = self._db.entries.find(match, {"_id": False}, **self._options(index), **options)
        return list(map(documents.to_entry, found))
