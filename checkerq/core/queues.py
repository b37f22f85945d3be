"""Queues and their metadata."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import msgspec
from msgspec.structs import astuple

from checkerq import memory, threads
from checkerq.cache import Cache
from checkerq.clock import Clock
from checkerq.core import audit
from checkerq.core.names import QueueFilter, matches
from checkerq.core.subscriptions import Subscriptions
from checkerq.errors import NotFound
from checkerq.model import REF_LENGTH, Queue, QueueKey, Retention, Stats
from checkerq.storage import NO_METADATA, Stamps, Store

SETTINGS_CACHED_FOR = 2.0
_UNSTAMPED_FOR = 120.0
"""How long other servers miss a change if its server dies before it rewrites the stamp."""
_PAGE_BYTES = 2 << 20
_RETENTION_KEYS = ("_retention", "_mark_retention")


class Queues:
    def __init__(
        self, store: Store, subscriptions: Subscriptions, clock: Clock, retention: Retention
    ) -> None:
        """`retention` is the server's default."""
        self._store, self._subscriptions, self._retention = store, subscriptions, retention
        # A server reads only the project's stamp every few seconds, and not every queue in use.
        self._stamps = Stamps(store.catalogue, "settings-stamp")
        self._stamp = Cache(self._stamps.read, clock, SETTINGS_CACHED_FOR, stale_in_outage=True)
        self._settings = Cache(self._read_settings, clock, _UNSTAMPED_FOR, stale_in_outage=True)
        # A ref is a digest of the queue's name, so it always refers to the same queue.
        self._by_ref = Cache(self._find, clock, math.inf)

    async def edit(self, key: QueueKey, edit: Callable[[bytes | None], bytes]) -> bool:
        """Edit the metadata atomically. Returns True if this created the queue."""
        before: Mapping[str, Any] = {}
        after: Mapping[str, Any] = {}

        def watched(old: bytes | None) -> bytes:
            nonlocal before, after
            new = edit(old)
            before, after = _reserved(old or NO_METADATA), _reserved(new)
            return new

        created = await self._store.put_queue(key, watched)
        if before != after:
            changed = (name for name in {**before, **after} if before.get(name) != after.get(name))
            audit.note(changes={name.removeprefix("_"): after.get(name) for name in changed})
            await self._restamp(key.project)
        # This is done even if nothing changed, because an earlier try may have failed here.
        if any(name in before or name in after for name in _RETENTION_KEYS):
            await self._pass_retention_on(key, after)
        return created

    async def _pass_retention_on(self, key: QueueKey, settings: Mapping[str, Any]) -> None:
        """The pool needs to know it, to keep what was stored under a shorter one."""
        written = None
        while (wanted := self._retention_in(settings)) != written:
            await self._store.set_retention(key, written := wanted)
            settings = await self._read_settings((0, key))  # Another edit may have come between.

    def _retention_in(self, settings: Mapping[str, Any]) -> Retention:
        owns = [settings.get(name, "") for name in _RETENTION_KEYS]
        given = zip(owns, astuple(self._retention), strict=True)
        return Retention(*(own if type(own) in (int, float) else usual for own, usual in given))

    async def get(self, key: QueueKey) -> Queue | None:
        return await self._store.get_queue(key)

    async def names(self, project: str, after: str, limit: int, named: QueueFilter) -> list[str]:
        """A page of names. It reads no metadata."""
        page: list[str] = []
        async for names in self._store.queue_names(project, after=after):
            page += filter(named, names)
            if len(page) >= limit:
                break
        return page[:limit]

    async def page(
        self,
        project: str,
        after: str,
        limit: int,
        named: QueueFilter,
        fits: Callable[[bytes], bool] | None = None,
    ) -> list[Queue]:
        """Queues whose metadata `fits`. A page of queues with large metadata is shorter."""
        page: list[Queue] = []
        await memory.reserve(_PAGE_BYTES)
        async for names in self._store.queue_names(project, after=after):
            keys = [QueueKey(project, name) for name in names if named(name)]
            found = await self._store.get_queues(keys if fits else keys[: limit - len(page)])
            page += await threads.compute(_size(found), _fitting, found, fits) if fits else found
            if len(page) >= limit or _size(page) >= _PAGE_BYTES:
                break
        return page[:limit]

    async def count(self, project: str, named: QueueFilter | None) -> int:
        if named is None:
            return await self._store.count_queues(project)
        return sum([sum(map(named, names)) async for names in self._store.queue_names(project)])

    async def delete(self, key: QueueKey) -> None:
        await self._subscriptions.remove_all(key)
        had_settings = await self._read_settings((0, key))
        await self._store.delete_queue(key)
        if had_settings:
            await self._restamp(key.project)

    async def forget_project(self, project: str) -> None:
        """Remove what is left when the project's last queue has gone."""
        await self._stamps.forget(project)
        await self._store.directory.creations.forget(project)
        self._stamp.forget(project)

    async def matching(self, pattern: QueueKey) -> list[QueueKey]:
        """The queues whose names fit a pattern."""
        prefix = pattern.name.partition("*")[0]
        if prefix == pattern.name:
            return [pattern]
        return [
            QueueKey(pattern.project, name)
            async for names in self._store.queue_names(pattern.project, prefix)
            for name in names
            if matches(pattern.name, name)
        ]

    async def paused(self, key: QueueKey) -> bool:
        return (await self.settings(key)).get("_paused") is True

    async def stats(self, key: QueueKey) -> Stats:
        return await self._store.stats(key)

    async def settings(self, key: QueueKey) -> Mapping[str, Any]:
        """The metadata keys that start with "_". Another process's change shows within seconds."""
        return await self._settings.get((await self._stamp.get(key.project), key))

    async def locate(self, project: str, some_id: str) -> QueueKey | None:
        """The queue that a message or claim id belongs to."""
        try:
            return await self._by_ref.get((project, some_id[:REF_LENGTH]))
        except NotFound:
            return None

    async def _read_settings(self, stamped: tuple[int, QueueKey]) -> Mapping[str, Any]:
        queue = await self.get(stamped[1])
        return _reserved(queue.metadata) if queue else {}

    async def _restamp(self, project: str) -> None:
        await self._stamps.renew(project)
        self._stamp.forget(project)

    async def _find(self, place: tuple[str, str]) -> QueueKey:
        if key := await self._store.find_queue(*place):
            return key
        # Raising keeps the miss out of the cache, since the queue may be created a moment later.
        raise NotFound("There is no such queue.")


def _size(queues: list[Queue]) -> int:
    return sum(len(queue.metadata) for queue in queues)


def _fitting(queues: list[Queue], fits: Callable[[bytes], bool]) -> list[Queue]:
    return [queue for queue in queues if fits(queue.metadata)]


def _reserved(metadata: bytes) -> dict[str, Any]:
    fields = msgspec.json.decode(metadata, type=dict[str, msgspec.Raw])
    return {k: msgspec.json.decode(v) for k, v in fields.items() if k.startswith("_")}
