"""Makes a fenced queue in one pool equal to a live one in another, a pass at a time."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from functools import partial

from msgspec.structs import replace

from checkerq.model import Entry, Message, Part, Status
from checkerq.storage.engine import changelog, parts, writer
from checkerq.storage.engine.connection import Connection
from checkerq.storage.engine.entries import LAST
from checkerq.storage.engine.pool import Pool
from checkerq.storage.engine.scanning import RecordScan
from checkerq.storage.engine.slices import SLICE_BYTES, SLICE_ITEMS, sliced
from checkerq.storage.engine.space import require_room
from checkerq.storage.engine.tables import Tables

_MESSAGES_AT_ONCE = 100
_ENTRIES_AT_ONCE = 4
"""Few, because the log does not give their sizes, and each may be a chunk of a file."""
_BYTES_PER_CHANGE = 8 << 10


class Superseded(Exception):
    """Another attempt at the move, or its cancellation, has taken the queue's change log."""


class Copier:
    """The first pass copies everything. Each later one copies what the change log names."""

    def __init__(self, source: Pool, source_uid: int, target: Pool, target_uid: int) -> None:
        self._source, self._from, self._target, self._to = source, source_uid, target, target_uid
        self.epoch = 0
        self.copied = self.total = self._bytes = 0

    async def run_pass(self) -> int:
        """Copy while clients keep writing. Returns how much that was, counted in small changes."""
        expected, self.epoch = self._to if self.epoch else None, self.epoch + 1
        if not await self._source.track(self._from, expected, self._to, self.epoch):
            raise Superseded
        await self.await_writers()
        self._bytes = 0
        count = await (self._copy_all() if self.epoch == 1 else self.copy_changes(self.epoch - 1))
        return max(count, self._bytes // _BYTES_PER_CHANGE)

    async def await_writers(self) -> None:
        """Let the writes land that began before the queue's state was last changed."""
        if not self._source.db.tables.single_writer:
            await asyncio.sleep(writer.FENCE_SECONDS)

    async def copy_changes(self, epoch: int) -> int:
        start = changelog.prefix(self._to, epoch)
        changed, after = set[changelog.Changed](), start
        while page := await self._source.db.read(partial(self._log_page, after, start + LAST)):
            changed.update(change for entry in page for change in changelog.read(entry))
            after = page[-1].key
        by_kind: defaultdict[str, list[str]] = defaultdict(list)
        for kind, key in sorted(changed):
            by_kind[kind].append(key)
        for kind, keys in by_kind.items():
            step = _MESSAGES_AT_ONCE if kind == changelog.MESSAGE else _ENTRIES_AT_ONCE
            for index in range(0, len(keys), step):
                if kind == changelog.MESSAGE:
                    await self._update_messages(keys[index : index + step])
                else:
                    await self._copy_entries(kind, keys[index : index + step])
        return len(changed)

    async def _copy_all(self) -> int:
        def count(tables: Tables) -> int:
            return sum(tables.count(self._from, status, None) for status in Status)

        self.total = await self._source.db.read(count, slow=True)
        scan = RecordScan()
        while (records := await scan.next(self._source, self._from)) is not None:
            await self._write(records, {})
            self.copied += len(records)
            self.total = max(self.total, self.copied)
        count_of_entries = 0
        for kind in await self._source.db.read(lambda tables: tables.entry_kinds(self._from)):
            after = LAST if kind == changelog.KIND else ""
            while sizes := await self._source.db.read(partial(self._entry_sizes, kind, after)):
                # On MongoDB each entry is a write of its own, so a slice must hold few.
                for keys in sliced(sizes, partial(_entry_weight, sizes)):
                    await self._copy_entries(kind, keys)
                after, count_of_entries = keys[-1], count_of_entries + len(sizes)
        return self.copied + count_of_entries

    async def _update_messages(self, ids: Sequence[str]) -> None:
        current = await _load(self._source, self._from, ids)
        copies = {message.id: message for message in await _load(self._target, self._to, ids)}
        # A swap would leave a key in the index, so a message that has lost its key is copied anew.
        keys = {message.id: message.idempotency_key for message in current}
        if gone := {i for i, m in copies.items() if i not in keys or keys[i] != m.idempotency_key}:
            await self._target.db.write(lambda tables: tables.erase(self._to, gone))
            copies = {i: copy for i, copy in copies.items() if i not in gone}
        changed = [m for m in current if m.id not in copies or copies[m.id].version != m.version]
        await self._write(changed, copies)

    async def _write(self, messages: list[Message], copies: dict[str, Message]) -> None:
        """Parts never change, so only those that the target lacks are read and written."""
        kept = {m.id: _parts_in_common(m, copies.get(m.id)) for m in messages}

        def size(message: Message) -> int:
            return message.size - sum(part.size for part in kept[message.id])

        for some in sliced(messages, size):
            lacking = [replace(m, parts=_without(m, kept[m.id])) for m in some]
            tokens = [part.token for message in lacking for part in message.parts]
            values = await self._source.db.read(partial(_parts, tokens)) if tokens else {}
            loaded = [parts.join(message, values) if tokens else message for message in lacking]
            # A message whose parts are gone has been removed, and the log will say so.
            new = [replace(m, queue_uid=self._to, parts=kept[m.id]) for m in loaded if not m.parts]
            weight = sum(size(message) + _BYTES_PER_CHANGE // 2 for message in some)
            require_room(await self._target.space(), weight, new_work=True)
            await self._target.db.write(partial(self._store, new, copies), size=weight)
            self._bytes += weight

    def _store(self, messages: list[Message], copies: dict[str, Message], tables: Tables) -> None:
        if swaps := [(copies[message.id], message) for message in messages if message.id in copies]:
            tables.swap(swaps)
        fresh = [message for message in messages if message.id not in copies]
        # An idempotency key may have passed from a copied message to a newer one.
        keys = [(self._to, m.idempotency_key) for m in fresh if m.idempotency_key is not None]
        if stale := [m.id for m in tables.by_idempotency_key(keys)] if keys else []:
            tables.erase(self._to, stale)
        if fresh:
            tables.insert(fresh)

    async def _copy_entries(self, kind: str, keys: Sequence[str]) -> None:
        require_room(await self._target.space(), 0, new_work=True)
        source, target = self._source.db, self._target.db
        self._bytes += await copy_entries(source, self._from, target, self._to, kind, keys)

    def _log_page(self, after: str, before: str, tables: Tables) -> list[Entry]:
        return tables.entry_range(self._from, changelog.KIND, after, before, SLICE_ITEMS)

    def _entry_sizes(self, kind: str, after: str, tables: Tables) -> dict[str, int]:
        return tables.entry_sizes(self._from, kind, after, LAST, SLICE_ITEMS)


async def copy_entries(
    source: Connection,
    source_scope: int,
    target: Connection,
    target_scope: int,
    kind: str,
    keys: Sequence[str],
) -> int:
    """Make the target's entries equal to the source's. Returns the bytes copied."""
    found = await source.read(lambda tables: tables.entries(source_scope, kind, keys))
    copies = {entry.key: replace(entry, scope=target_scope) for entry in found}
    size = sum(len(entry.value) for entry in found)

    def write(tables: Tables) -> None:
        old = {entry.key: entry for entry in tables.entries(target_scope, kind, keys)}
        for key in keys:
            if old.get(key) != copies.get(key):
                tables.swap_entry(old.get(key), copies.get(key))

    await target.write(write, size=size)
    return size


async def _load(pool: Pool, uid: int, ids: Sequence[str]) -> list[Message]:
    return await pool.db.read(lambda tables: tables.load([(uid, i) for i in ids]))


def _parts(tokens: list[int], tables: Tables) -> dict[int, bytes]:
    return tables.parts(tokens)


def _parts_in_common(message: Message, copy: Message | None) -> tuple[Part, ...]:
    names = {part.name for part in message.parts}
    return tuple(part for part in copy.parts if part.name in names) if copy else ()


def _without(message: Message, kept: tuple[Part, ...]) -> tuple[Part, ...]:
    names = {part.name for part in kept}
    return tuple(part for part in message.parts if part.name not in names)


def _entry_weight(sizes: dict[str, int], key: str) -> int:
    return max(sizes[key], SLICE_BYTES // 16)
