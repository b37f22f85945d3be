"""Reads and writes the entries of one kind as typed records."""

from collections.abc import Callable
from typing import Generic, TypeVar

import msgspec

from checkerq.model import Entry
from checkerq.storage.engine.entries import Entries, EntryEdit

T = TypeVar("T")


class EntryKind(Generic[T]):
    def __init__(self, name: str, record: type[T]) -> None:
        self.name = name
        self._decode = msgspec.msgpack.Decoder(record).decode

    def read(self, entry: Entry) -> T:
        return self._decode(entry.value)

    def entry(self, key: str, record: T) -> Entry:
        """A subclass extends this to fill in the indexed fields."""
        return Entry(self.name, key, msgspec.msgpack.encode(record))

    async def get(self, entries: Entries, key: str) -> T | None:
        entry = await entries.get(self.name, key)
        return None if entry is None else self.read(entry)

    async def edit(
        self, entries: Entries, key: str, edit: Callable[[T | None], T | None]
    ) -> T | None:
        entry = await entries.edit(self.name, key, self.editor(key, edit))
        return None if entry is None else self.read(entry)

    def editor(self, key: str, edit: Callable[[T | None], T | None]) -> EntryEdit:
        def edit_entry(entry: Entry | None) -> Entry | None:
            old = None if entry is None else self.read(entry)
            new = edit(old)
            return entry if new is old else None if new is None else self.entry(key, new)

        return edit_entry
