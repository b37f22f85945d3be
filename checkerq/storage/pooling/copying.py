"""Copies a live queue into a fenced queue in another pool, in repeated passes."""

from collections.abc import Sequence

from msgspec.structs import replace

from checkerq.model import Entry, Message
from checkerq.storage.engine.connection import Connection
from checkerq.storage.engine.tables import Tables

_VERSION_PAGE = 10_000
_MAX_CHUNK = 500
_CHUNK_BYTES = 2 << 20


class Copier:
    """Remembers the version of each record that it copied, so a later pass copies only changes."""

    def __init__(
        self, source: Connection, source_uid: int, target: Connection, target_uid: int
    ) -> None:
        self._source, self._from, self._target, self._to = source, source_uid, target, target_uid
        self._messages: dict[str, int] = {}
        self._entries: dict[tuple[str, str], int] = {}
        self._chunk = 16
        self.copied = self.total = 0

    async def run_pass(self) -> int:
        """Returns how many messages and entries differed."""
        return await self._copy_messages() + await self._copy_entries()

    async def _copy_messages(self) -> int:
        gone, changed, after = set(self._messages), [], ""
        while page := await self._version_page(after):
            gone.difference_update(page)
            changed += [i for i, version in page.items() if self._messages.get(i) != version]
            after = max(page)
        changed.sort()
        self.total = len(self._messages.keys() | changed) - len(gone)
        self.copied = self.total - len(changed)

        outdated = [*gone, *(message_id for message_id in changed if message_id in self._messages)]
        for start in range(0, len(outdated), _MAX_CHUNK):
            await self._erase(outdated[start : start + _MAX_CHUNK])
        start = 0
        while chunk := changed[start : start + self._chunk]:
            start += len(chunk)
            await self._copy(chunk)
        return len(gone) + len(changed)

    async def _version_page(self, after: str) -> dict[str, int]:
        return await self._source.read(lambda t: t.version_page(self._from, after, _VERSION_PAGE))

    async def _erase(self, ids: Sequence[str]) -> None:
        await self._target.write(lambda tables: tables.erase(self._to, ids))
        for message_id in ids:
            del self._messages[message_id]

    async def _copy(self, ids: Sequence[str]) -> None:
        found = await self._source.read(lambda t: t.load([(self._from, i) for i in ids]))
        copies = [replace(message, queue_uid=self._to) for message in found]

        def write(tables: Tables) -> None:
            # An idempotency key may have passed from a copied message to a newer one.
            keys = [(self._to, m.idempotency_key) for m in copies if m.idempotency_key is not None]
            if stale := [m.id for m in tables.by_idempotency_key(keys)] if keys else []:
                tables.erase(self._to, stale)
            tables.insert(copies)

        if copies:
            await self._target.write(write)
        self._messages.update((message.id, message.version) for message in found)
        self.copied += len(ids)
        small = sum(map(_size, found)) < _CHUNK_BYTES
        self._chunk = min(self._chunk * 2, _MAX_CHUNK) if small else max(self._chunk // 2, 1)

    async def _copy_entries(self) -> int:
        versions = await self._source.read(lambda tables: tables.entry_versions(self._from))
        differing = {name for name, _ in versions.items() ^ self._entries.items()}
        for kind, key in differing:
            found = await copy_entry(self._source, self._from, self._target, self._to, kind, key)
            self._entries.pop((kind, key), None)
            if found is not None:
                self._entries[kind, key] = found.version
        return len(differing)


async def copy_entry(
    source: Connection,
    source_scope: int,
    target: Connection,
    target_scope: int,
    kind: str,
    key: str,
) -> Entry | None:
    found = await source.read(lambda tables: tables.entries(source_scope, kind, [key]))
    entry = found[0] if found else None

    def write(tables: Tables) -> None:
        old = next(iter(tables.entries(target_scope, kind, [key])), None)
        tables.swap_entry(old, entry and replace(entry, scope=target_scope))

    await target.write(write)
    return entry


def _size(message: Message) -> int:
    return len(message.body) + len((message.outcome and message.outcome.body) or b"")
