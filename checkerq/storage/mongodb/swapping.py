"""The statements for a group of swaps. MongoDB plans each statement separately, so they are few."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from pymongo import DeleteMany, UpdateMany, UpdateOne

from checkerq.storage.engine.slices import sliced
from checkerq.storage.engine.tables import Swap
from checkerq.storage.mongodb import documents
from checkerq.storage.mongodb.documents import Document

_MERGED_FROM = 8
"""Fewer updates stay separate, because pymongo repeats only those after a change of primary."""


def statements(swaps: Sequence[Swap], mark: int) -> Iterator[UpdateOne | UpdateMany | DeleteMany]:
    removals: defaultdict[int, list[str]] = defaultdict(list)
    updates: defaultdict[int, list[tuple[str, Document]]] = defaultdict(list)
    for old, new in swaps:
        key = documents.message_key(old.queue_uid, old.id)
        if new is None:
            removals[old.version].append(key)
        else:
            updates[old.version].append((key, documents.changed_fields(old, new)))
    for version, changes in updates.items():
        for some in map(dict, sliced(changes, lambda change: len(change[1]["record"]))):
            if len(some) >= _MERGED_FROM:
                stored = {"_id": {"$in": list(some)}, "version": version}
                yield UpdateMany(stored, documents.update_each(some, mark))
            else:
                for key, fields in some.items():
                    yield UpdateOne(
                        {"_id": key, "version": version}, documents.update(fields, mark)
                    )
    for version, keys in removals.items():
        yield DeleteMany({"_id": {"$in": keys}, "version": version})
