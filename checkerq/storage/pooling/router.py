"""The storage contract over any number of pools: it finds each queue's, and passes the call on."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Collection, Sequence
from contextlib import suppress
from typing import TypeVar

from checkerq.cache import Cache
from checkerq.clock import Clock
from checkerq.errors import BadSetting, Unavailable
from checkerq.model import ClaimRequest, Listing, Message, Queue, QueueKey, Stats, Usage
from checkerq.storage.base import Change, Store
from checkerq.storage.engine import batching, outgoing
from checkerq.storage.engine.attachments import Attachments
from checkerq.storage.engine.pool import Pool
from checkerq.storage.engine.tables import NotHere
from checkerq.storage.pooling.connections import Connections
from checkerq.storage.pooling.directory import Directory
from checkerq.storage.pooling.moving import Mover
from checkerq.storage.pooling.placement import NO_METADATA, Spot
from checkerq.storage.pooling.registry import Registry

T = TypeVar("T")

_MAX_SPOTS = 200_000
_PATIENCE = 1.0
_QUEUES_PER_MEASURE = 200
_RETRY_PAUSE = 0.03


def open_store(uri: str, clock: Clock) -> "Router":
    """`uri` holds the catalogue and the default pool. It connects on first use."""
    return Router(Connections(uri, clock), clock)


class Router(Store):
    def __init__(self, connections: Connections, clock: Clock) -> None:
        self.connections, self.catalogue, self._clock = connections, connections.catalogue, clock
        self.directory = Directory(connections, clock)
        self.registry = Registry(connections, self.directory, clock)
        self.mover = Mover(connections, self.directory, clock)
        self._spots: dict[QueueKey, Spot] = {}
        # These keep nothing. They let callers that ask at the same time share the work.
        self._creating = Cache(self._create, clock, seconds=0)
        self._mending = Cache(self.directory.mend, clock, seconds=0)

    async def ping(self) -> None:
        pings = [asyncio.create_task(pool.ping()) for pool in self.connections.open.values()]
        try:
            for ping in asyncio.as_completed(pings):
                with suppress(Unavailable, BadSetting):
                    return await ping
            await pings[0]
        finally:
            for task in pings:
                task.cancel()
            await asyncio.gather(*pings, return_exceptions=True)

    async def close(self) -> None:
        await self.mover.close()
        await self.connections.close()

    async def put_queue(self, key: QueueKey, edit: Callable[[bytes | None], bytes]) -> bool:
        return await self.directory.put(key, edit)

    async def get_queue(self, key: QueueKey) -> Queue | None:
        placement = await self.directory.get(key)
        return Queue(key, placement.metadata) if placement else None

    async def find_queue(self, project: str, ref: str) -> QueueKey | None:
        return await self.directory.find(project, ref)

    async def list_queues(self, project: str, after: str, limit: int) -> list[Queue]:
        return [Queue(p.key, p.metadata) for p in await self.directory.page(project, after, limit)]

    async def delete_queue(self, key: QueueKey) -> None:
        self._spots.pop(key, None)
        await self.directory.delete(key)

    async def post(self, key: QueueKey, messages: Sequence[Message]) -> list[Message]:
        return await self._on(key, lambda pool, uid: pool.post(uid, messages), [], create=True)

    async def claim(self, key: QueueKey, request: ClaimRequest) -> list[Message]:
        return await self._on(key, lambda pool, uid: pool.claim(uid, request), [])

    async def change(self, key: QueueKey, message_id: str, change: Change) -> Message | None:
        return await self._on(key, lambda pool, uid: pool.change(uid, message_id, change), None)

    async def get(self, key: QueueKey, ids: Sequence[str]) -> list[Message]:
        return await self._on(key, lambda pool, uid: pool.get(uid, ids), [])

    async def list_messages(self, key: QueueKey, listing: Listing) -> list[Message]:
        return await self._on(key, lambda pool, uid: pool.list_messages(uid, listing), [])

    async def held_by(self, key: QueueKey, claim_id: str) -> list[Message]:
        return await self._on(key, lambda pool, uid: pool.held_by(uid, claim_id), [])

    async def stats(self, key: QueueKey) -> Stats:
        return await self._on(key, Pool.stats, Stats())

    async def length(self, key: QueueKey) -> int:
        return await self._on(key, Pool.length, 0)

    async def position(self, message: Message) -> int:
        return await self._on(message.queue, lambda pool, uid: pool.position(uid, message), 1)

    async def rivals(self, project: str, supersede_key: str, of: str = "") -> list[Message]:
        found = await self._from_all(lambda pool: pool.rivals(project, supersede_key))
        if all(message.id == of for message in found):
            return []
        # A move's copy, or a deleted queue's message, counts only if its queue still has it.
        current: list[Message] = []
        for message in found:
            with suppress(Unavailable):
                current += await self.get(message.queue, [message.id])
        return [message for message in current if message.outcome is None]

    async def due_deliveries(self, room: Callable[[str, str], int]) -> list[Message]:
        return await self._from_all(lambda pool: outgoing.due(pool.link, room))

    async def undelivered(self, project: str, failed: bool, limit: int) -> list[Message]:
        found = await self._from_all(lambda p: outgoing.undelivered(p.link, project, failed, limit))
        return found[:limit]

    async def attached(
        self,
        key: QueueKey,
        message_id: str,
        use: Callable[[Attachments], Awaitable[T]],
        *,
        create: bool = False,
    ) -> T | None:
        def call(pool: Pool, uid: int) -> Awaitable[T | None]:
            return use(Attachments(pool.link, uid, message_id))

        return await self._on(key, call, None, create=create)

    async def count_queues(self, project: str) -> int:
        return await self.directory.count(project)

    async def usage(self, project: str, with_bytes: bool) -> Usage:
        total, after = Usage(), ""
        while page := await self.directory.page(project, after, _QUEUES_PER_MEASURE):
            total += await self._usage_of([placement.spot for placement in page], with_bytes)
            after = page[-1].key.name
        return total

    async def claimable(self, keys: Collection[QueueKey]) -> list[tuple[QueueKey, str]]:
        by_pool = await self._by_pool(keys)
        answers = await self.connections.gather(
            by_pool, lambda name, pool: pool.claimable(by_pool[name]), _PATIENCE
        )
        self._forget_absent(by_pool, {name: here for name, (here, _) in answers.items()})
        return [(by_pool[n][uid], lane) for n, (_, lanes) in answers.items() for uid, lane in lanes]

    async def versions(self, wanted: Collection[tuple[QueueKey, str]]) -> dict[str, int]:
        by_pool = await self._by_pool({key for key, _ in wanted})

        def ask(name: str, pool: Pool) -> Awaitable[tuple[set[int], dict[str, int]]]:
            uids = {key: uid for uid, key in by_pool[name].items()}
            return pool.versions([(uids[key], i) for key, i in wanted if key in uids])

        answers = await self.connections.gather(by_pool, ask, _PATIENCE)
        self._forget_absent(by_pool, {name: here for name, (here, _) in answers.items()})
        return {i: version for _, found in answers.values() for i, version in found.items()}

    async def sweep(self) -> bool:
        pools, limit = self.connections.open, 2 * batching.DEADLINE
        return any((await self.connections.gather(pools, lambda _, p: p.sweep(), limit)).values())

    async def _on(
        self,
        key: QueueKey,
        call: Callable[[Pool, int], Awaitable[T]],
        if_missing: T,
        *,
        create: bool = False,
    ) -> T:
        spot = self._spots.get(key)
        pool = spot and self.connections.open.get(spot.pool)
        # The queue may have left a pool that is down, and nothing there can say so.
        if spot and pool and not pool.link.down:
            try:
                return await call(pool, spot.uid)
            except NotHere:
                self._spots.pop(key, None)

        deadline = time.monotonic() + batching.DEADLINE
        while time.monotonic() < deadline:
            placement = await self.directory.get(key)
            if placement is None and not create:
                return if_missing
            spot = placement.spot if placement else await self._creating.get(key)
            if spot is not None:
                self._remember(key, spot)
                with suppress(NotHere):
                    return await call(await self.connections.pool(spot.pool), spot.uid)
                self._spots.pop(key, None)
                await self._mending.get(key)
                await asyncio.sleep(_RETRY_PAUSE)
        raise Unavailable("The queue is paused while it moves to another pool.")

    async def _from_all(self, read: Callable[[Pool], Awaitable[list[Message]]]) -> list[Message]:
        """Each message once, though two pools may be one database, or hold copies of it."""
        pools = self.connections.open
        answers = await self.connections.gather(pools, lambda _, pool: read(pool), _PATIENCE)
        return list({m.id: m for messages in answers.values() for m in messages}.values())

    async def _usage_of(self, spots: list[Spot], with_bytes: bool) -> Usage:
        total = Usage()
        for name in {spot.pool for spot in spots}:
            pool = await self.connections.pool(name)
            if not pool.link.down:
                total += await pool.usage([s.uid for s in spots if s.pool == name], with_bytes)
        return total

    async def _create(self, key: QueueKey) -> Spot | None:
        placement, _ = await self.directory.create(key, NO_METADATA)
        return placement.spot if placement else None

    def _remember(self, key: QueueKey, spot: Spot) -> None:
        if len(self._spots) >= _MAX_SPOTS:
            self._spots.clear()
        self._spots[key] = spot

    async def _by_pool(self, keys: Collection[QueueKey]) -> dict[str, dict[int, QueueKey]]:
        unknown = [key for key in keys if key not in self._spots]
        if unknown and not self.connections.home.link.down:
            for placement in await self.directory.get_many(unknown):
                self._remember(placement.key, placement.spot)
        by_pool: defaultdict[str, dict[int, QueueKey]] = defaultdict(dict)
        for key in keys:
            if spot := self._spots.get(key):
                by_pool[spot.pool][spot.uid] = key
        return by_pool

    def _forget_absent(
        self, by_pool: dict[str, dict[int, QueueKey]], here: dict[str, set[int]]
    ) -> None:
        for name, keys in by_pool.items():
            for uid in keys.keys() - here.get(name, ()):
                self._spots.pop(keys[uid], None)
