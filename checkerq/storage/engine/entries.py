"""Reads and writes the entries of one scope, which is the catalogue or one queue."""

import secrets
from collections.abc import Callable, Collection
from typing import TypeVar

from msgspec.structs import replace

from checkerq.model import Entry
from checkerq.storage.engine.connection import Connection
from checkerq.storage.engine.tables import CATALOGUE, NotHere, Tables
from checkerq.storage.engine.writer import open_queues

T = TypeVar("T")

EntryEdit = Callable[[Entry | None], Entry | None]
"""Returns the next state, or None to remove. It must be pure, as a `Change` must."""

_PAGE = 500
LAST = "\U0010ffff" * 2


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

    async def keys(self, kind: str, prefix: str) -> list[str]:
        """All keys that start with `prefix`, including a key that equals it."""
        found = [entry.key for entry in await self.get_many(kind, [prefix])]
        after = ""
        while page := await self.page(kind, prefix, after, _PAGE):
            found += [entry.key for entry in page]
            if len(page) < _PAGE:
                break
            after = found[-1].removeprefix(prefix)
        return found

    async def count(self, kind: str, prefix: str) -> int:
        return await self._read(lambda t: t.count_entries(self._scope, kind, prefix, prefix + LAST))

    async def edit(self, kind: str, key: str, edit: EntryEdit) -> Entry | None:
        """Atomically apply `edit`, and return the new state."""

        def write(tables: Tables) -> Entry | None:
            old = next(iter(tables.entries(self._scope, kind, [key])), None)
            new = edit(old)
            if new is not old:
                self._before_write(tables)
                # The version is random so that an entry that is created again does not repeat one.
                new = new and replace(new, scope=self._scope, version=secrets.randbits(62))
                tables.swap_entry(old, new)
            return new

        return await self._db.write(write, self._scope)

    async def remove_if_unchanged(self, entry: Entry) -> None:
        await self.edit(entry.kind, entry.key, lambda stored: None if stored == entry else stored)

    async def erase(self, kind: str, prefix: str) -> None:
        """Remove the entries whose keys start with `prefix`."""
        bounds = (prefix, prefix + LAST)
        await self._db.write(lambda t: t.erase_entries(self._scope, kind, *bounds), self._scope)

    def _before_write(self, tables: Tables) -> None:
        pass

    async def _read(self, read: Callable[[Tables], T]) -> T:
        def in_scope(tables: Tables) -> T:
            result = read(tables)
            # This check comes last, so that a queue purged during the read does not look empty.
            if self._scope != CATALOGUE and not open_queues(tables, [self._scope]):
                raise NotHere
            return result

        return await self._db.read(in_scope)
