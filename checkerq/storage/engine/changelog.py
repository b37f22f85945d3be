"""Logs what changes in a queue while it is being moved, so that the move need not look for it.

A change is logged before it is written. After a crash the log may therefore name something that
did not change, which does no harm, but it never misses something that did.
"""

import secrets
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import msgspec

from checkerq.model import Entry, Message
from checkerq.storage.engine.slices import SLICE_ITEMS
from checkerq.storage.engine.tables import QueueState, Swap, Tables

KIND = "changes"
"""The kind of the entries that hold the log. They are in the queue's own scope."""
MESSAGE = ""

Changed = tuple[str, str]
"""The kind and key of an entry, or MESSAGE and the id of a message."""


def prefix(move: int, epoch: int | None = None) -> str:
    """What the keys of a move's log entries start with: all of them, or those of one pass."""
    return f"{move:x}/" if epoch is None else f"{move:x}/{epoch}/"


def read(entry: Entry) -> list[Changed]:
    return msgspec.msgpack.decode(entry.value, type=list[Changed])


class LoggedTables:
    """Stands in for `Tables` during one group of writes, and logs those to tracked queues."""

    def __init__(self, tables: Tables, queues: Mapping[int, QueueState]) -> None:
        self._tables, self._queues = tables, queues
        self.changed: defaultdict[int, list[Changed]] = defaultdict(list)
        """All that the group has tried to change, by queue, whether that is tracked or not."""

    def __getattr__(self, name: str) -> Any:
        return getattr(self._tables, name)

    def insert(self, messages: Sequence[Message]) -> None:
        self._note((message.queue_uid, (MESSAGE, message.id)) for message in messages)
        self._tables.insert(messages)

    def swap(self, swaps: Sequence[Swap]) -> set[str]:
        self._note((old.queue_uid, (MESSAGE, old.id)) for old, _ in swaps)
        return self._tables.swap(swaps)

    def swap_entry(self, old: Entry | None, new: Entry | None) -> None:
        if entry := old or new:
            self._note([(entry.scope, (entry.kind, entry.key))])
        self._tables.swap_entry(old, new)

    def insert_entries(self, entries: Sequence[Entry]) -> None:
        self._note((entry.scope, (entry.kind, entry.key)) for entry in entries)
        self._tables.insert_entries(entries)

    def erase_entries(self, scope: int, kind: str, after: str, before: str) -> None:
        if scope in self._queues and kind != KIND:
            keys = self._tables.entry_sizes(scope, kind, after, before, 2 * SLICE_ITEMS)
            self._note((scope, (kind, key)) for key in keys)
        self._tables.erase_entries(scope, kind, after, before)

    def _note(self, changes: Iterable[tuple[int, Changed]]) -> None:
        by_queue: defaultdict[int, list[Changed]] = defaultdict(list)
        for uid, changed in changes:
            by_queue[uid].append(changed)
        for uid in by_queue.keys() & self._queues.keys():
            self.changed[uid] += by_queue[uid]
            append(self._tables, self._queues[uid], by_queue[uid])


def append(tables: Tables, queue: QueueState, changed: list[Changed]) -> None:
    if queue.tracked_by and changed:
        key = prefix(queue.tracked_by, queue.epoch) + secrets.token_hex(8)
        tables.swap_entry(None, Entry(KIND, key, msgspec.msgpack.encode(changed), scope=queue.uid))
