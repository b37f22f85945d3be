"""Reads and writes the entries of one scope, which is the catalogue or one queue."""

import secrets
from collections.abc import AsyncIterator, Callable, Collection, Mapping
from functools import partial
from typing import TypeVar

from msgspec.structs import replace

from checkerq.model import Entry
from checkerq.storage.engine.connection import Connection
from checkerq.storage.engine.slices import SLICE_ITEMS, first_slice, sliced
from checkerq.storage.engine.tables import CATALOGUE, NotHere, Tables
from checkerq.storage.engine.writer import open_queues

T = TypeVar("T")

EntryEdit = Callable[[Entry | None], Entry | None]
"""Returns the next state, or None to remove. It must be pure, as a `Change` must."""

LAST = "\U0010ffff" * 2
_INDEX_BYTES = 2 << 10
"""Stands for the cost of storing an entry, apart from its value."""


class Entries:
    def __init__(self, db: Connection, scope: int) -> None:
        self._db, self._scope = db, scope

    async def get(self, kind: str, key: str) -> Entry | None:
        return next(iter(await self.get_many(kind, [key])), None)

    async def get_many(self, kind: str, keys: Collection[str]) -> list[Entry]:
        return await self._read(lambda tables: tables.entries(self._scope, kind, keys))

    async def page(self, kind: str, prefix: str, after: str, limit: int) -> list[Entry]:
        """Entries whose keys start with `prefix` and follow `prefix + after`."""
        bounds = (prefix + after, prefix + LAST)
        return await self._read(lambda t: t.entry_range(self._scope, kind, *bounds, limit))

    async def scan(self, kind: str, prefix: str, after: str = "") -> AsyncIterator[list[Entry]]:
        """Every entry that `page` could give, read in slices of limited size."""
        async for keys in self.key_slices(kind, prefix, after):
            bounds = (prefix + after, _just_after(keys[-1]))
            read = partial(_entry_range, self._scope, kind, bounds)
            if found := await self._read(read):
                yield found
            after = keys[-1].removeprefix(prefix)

    async def key_slices(self, kind: str, prefix: str, after: str = "") -> AsyncIterator[list[str]]:
        """The keys that follow `prefix + after`, in lists whose values fit in one slice."""
        last = prefix + after
        while sizes := await self._sizes(kind, last, prefix + LAST):
            for keys in sliced(sizes, sizes.__getitem__):
                yield keys
            if len(sizes) < SLICE_ITEMS:
                return
            last = keys[-1]

    async def count(self, kind: str, prefix: str) -> int:
        return await self._read(lambda t: t.count_entries(self._scope, kind, prefix, prefix + LAST))

    async def edit(self, kind: str, key: str, edit: EntryEdit, size: int = 0) -> Entry | None:
        """Atomically apply `edit`, and return the new state. Give `size` if the value is large."""

        def write(tables: Tables) -> Entry | Exception | None:
            old = next(iter(tables.entries(self._scope, kind, [key])), None)
            # A refusal is returned, not raised, so that the rest of the group is not rolled back.
            try:
                new = edit(old)
            except Exception as refusal:
                return refusal
            if new is old:
                return old
            if (read_only := self._why_read_only(tables)) is not None:
                return read_only
            # The version is random so that an entry that is created again does not repeat one.
            new = new and replace(new, scope=self._scope, version=secrets.randbits(62))
            tables.swap_entry(old, new)
            return new

        if isinstance(result := await self._db.write(write, self._scope, size), Exception):
            raise result
        return result

    async def add(self, kind: str, values: Mapping[str, bytes]) -> None:
        """Store these values in one write. A key that exists keeps its value."""

        def write(tables: Tables) -> None:
            stored = {entry.key for entry in tables.entries(self._scope, kind, list(values))}
            new = [
                Entry(kind, key, value, scope=self._scope, version=secrets.randbits(62))
                for key, value in values.items()
                if key not in stored
            ]
            if new:
                tables.insert_entries(new)

        size = sum(len(value) + _INDEX_BYTES for value in values.values())
        await self._db.write(write, self._scope, size)

    async def remove_if_unchanged(self, entry: Entry) -> None:
        await self.edit(entry.kind, entry.key, lambda stored: None if stored == entry else stored)

    async def erase(self, kind: str, prefix: str) -> None:
        """Remove the entries whose keys start with `prefix`."""
        while await self.erase_slice(kind, prefix):
            pass

    async def erase_slice(self, kind: str, prefix: str) -> bool:
        """Remove the first of the entries that `erase` would. Returns True if more may be left."""
        sizes = await self._sizes(kind, prefix, prefix + LAST)
        if not (keys := first_slice(sizes, sizes.__getitem__)):
            return False
        bounds, size = (prefix, _just_after(keys[-1])), sum(sizes[key] for key in keys)
        await self._db.write(
            lambda t: t.erase_entries(self._scope, kind, *bounds), self._scope, size
        )
        return len(keys) < len(sizes) or len(keys) == SLICE_ITEMS

    async def _sizes(self, kind: str, after: str, before: str) -> dict[str, int]:
        return await self._read(
            lambda t: t.entry_sizes(self._scope, kind, after, before, SLICE_ITEMS)
        )

    def _why_read_only(self, tables: Tables) -> Exception | None:
        return None

    async def _read(self, read: Callable[[Tables], T]) -> T:
        def in_scope(tables: Tables) -> T:
            result = read(tables)
            # This check comes last, so that a queue purged during the read does not look empty.
            if self._scope != CATALOGUE and not open_queues(tables, [self._scope]):
                raise NotHere
            return result

        return await self._db.read(in_scope)


def _just_after(key: str) -> str:
    return key + "\x01"


def _entry_range(scope: int, kind: str, bounds: tuple[str, str], tables: Tables) -> list[Entry]:
    return tables.entry_range(scope, kind, *bounds, 2 * SLICE_ITEMS)
