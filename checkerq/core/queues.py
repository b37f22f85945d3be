"""Queues and their metadata."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import msgspec

from checkerq.cache import Cache
from checkerq.clock import Clock
from checkerq.core.names import matches
from checkerq.core.subscriptions import Subscriptions
from checkerq.errors import NotFound
from checkerq.model import REF_LENGTH, Entry, Queue, QueueKey, Stats
from checkerq.storage import NO_METADATA, Store

SETTINGS_CACHED_FOR = 2.0
_UNSTAMPED_FOR = 120.0
"""How long other servers miss a change if its server dies before it rewrites the stamp."""
_STAMP = "settings-stamp"
_SCAN_PAGE = 200


class Queues:
    def __init__(self, store: Store, subscriptions: Subscriptions, clock: Clock) -> None:
        self._store, self._subscriptions = store, subscriptions
        # Each change of settings also rewrites one catalogue entry, the stamp. So a server needs
        # to read only that entry every few seconds, and not every queue in use.
        self._stamp = Cache(self._read_stamp, clock, SETTINGS_CACHED_FOR, stale_in_outage=True)
        self._settings = Cache(self._read_settings, clock, _UNSTAMPED_FOR, stale_in_outage=True)
        # A ref is a digest of the queue's name, so it always refers to the same queue.
        self._by_ref = Cache(self._find, clock, math.inf)

    async def edit(self, key: QueueKey, edit: Callable[[bytes | None], bytes]) -> bool:
        """Edit the metadata atomically. Returns True if this created the queue."""
        changed = False

        def watched(old: bytes | None) -> bytes:
            nonlocal changed
            new = edit(old)
            changed = _reserved(new) != _reserved(old or NO_METADATA)
            return new

        created = await self._store.put_queue(key, watched)
        if changed:
            await self._restamp()
        return created

    async def get(self, key: QueueKey) -> Queue | None:
        return await self._store.get_queue(key)

    async def page(
        self, project: str, after: str, limit: int, wanted: Callable[[Queue], bool]
    ) -> list[Queue]:
        page: list[Queue] = []
        size = limit
        while len(page) < limit and (found := await self._store.list_queues(project, after, size)):
            page += filter(wanted, found)
            if len(found) < size:
                break
            after, size = found[-1].key.name, max(limit, _SCAN_PAGE)
        return page[:limit]

    async def delete(self, key: QueueKey) -> None:
        await self._subscriptions.remove_all(key)
        had_settings = await self._read_settings((0, key))
        await self._store.delete_queue(key)
        if had_settings:
            await self._restamp()

    async def matching(self, pattern: QueueKey) -> list[QueueKey]:
        """The queues whose names fit a pattern."""
        prefix = pattern.name.partition("*")[0]
        if prefix == pattern.name:
            return [pattern]
        known = await self._store.queue_names(pattern.project, prefix)
        return [QueueKey(pattern.project, name) for name in known if matches(pattern.name, name)]

    async def paused(self, key: QueueKey) -> bool:
        return (await self.settings(key)).get("_paused") is True

    async def stats(self, key: QueueKey) -> Stats:
        return await self._store.stats(key)

    async def settings(self, key: QueueKey) -> Mapping[str, Any]:
        """The metadata keys that start with "_". Another process's change shows within seconds."""
        return await self._settings.get((await self._stamp.get(""), key))

    async def locate(self, project: str, some_id: str) -> QueueKey | None:
        """The queue that a message or claim id belongs to."""
        try:
            return await self._by_ref.get((project, some_id[:REF_LENGTH]))
        except NotFound:
            return None

    async def _read_settings(self, stamped: tuple[int, QueueKey]) -> Mapping[str, Any]:
        queue = await self.get(stamped[1])
        return _reserved(queue.metadata) if queue else {}

    async def _read_stamp(self, name: str) -> int:
        stamp = await self._store.catalogue.get(_STAMP, name)
        return stamp.version if stamp else 0

    async def _restamp(self) -> None:
        await self._store.catalogue.edit(_STAMP, "", lambda _: Entry(_STAMP, "", b""))
        self._stamp.forget("")

    async def _find(self, place: tuple[str, str]) -> QueueKey:
        if key := await self._store.find_queue(*place):
            return key
        # Raising keeps the miss out of the cache, since the queue may be created a moment later.
        raise NotFound("There is no such queue.")


def _reserved(metadata: bytes) -> dict[str, Any]:
    return {k: v for k, v in msgspec.json.decode(metadata).items() if k.startswith("_")}
