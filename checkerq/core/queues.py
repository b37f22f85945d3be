"""Queues and their metadata."""

import math
from collections.abc import Awaitable, Callable, Mapping
from typing import Any

import msgspec

from checkerq.cache import Cache
from checkerq.clock import Clock
from checkerq.errors import NotFound
from checkerq.model import REF_LENGTH, Queue, QueueKey, Stats
from checkerq.storage import Store
from checkerq.storage.pooling.placement import NO_METADATA

SETTINGS_CACHED_FOR = 2.0
_SCAN_PAGE = 200


class Queues:
    def __init__(self, store: Store, clock: Clock) -> None:
        self._store = store
        self.on_delete: list[Callable[[QueueKey], Awaitable[None]]] = []
        """Each removes what an upper layer keeps about a queue."""
        self._settings = Cache(
            self._read_settings, clock, SETTINGS_CACHED_FOR, stale_in_outage=True
        )
        # A ref is a digest of the name, so what it leads to never changes.
        self._by_ref = Cache(self._find, clock, math.inf)

    async def put(self, key: QueueKey, metadata: bytes | None) -> bool:
        """Create the queue or replace its metadata; None keeps what is there. True if new."""
        return await self.edit(key, lambda current: metadata or current or NO_METADATA)

    async def edit(self, key: QueueKey, edit: Callable[[bytes | None], bytes]) -> bool:
        try:
            return await self._store.put_queue(key, edit)
        finally:
            self._settings.forget(key)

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
        for remove in self.on_delete:
            await remove(key)
        try:
            await self._store.delete_queue(key)
        finally:
            self._settings.forget(key)

    async def stats(self, key: QueueKey) -> Stats:
        return await self._store.stats(key)

    async def settings(self, key: QueueKey) -> Mapping[str, Any]:
        """The metadata keys that start with "_". Another process's change shows within seconds."""
        return await self._settings.get(key)

    async def locate(self, project: str, some_id: str) -> QueueKey | None:
        """The queue that a message or claim id belongs to."""
        try:
            return await self._by_ref.get((project, some_id[:REF_LENGTH]))
        except NotFound:
            return None

    async def _read_settings(self, key: QueueKey) -> Mapping[str, Any]:
        queue = await self.get(key)
        metadata = msgspec.json.decode(queue.metadata) if queue else {}
        return {name: value for name, value in metadata.items() if name.startswith("_")}

    async def _find(self, place: tuple[str, str]) -> QueueKey:
        if key := await self._store.find_queue(*place):
            return key
        # Raised so that the cache keeps no miss: the queue may be made a moment later.
        raise NotFound("There is no such queue.")
