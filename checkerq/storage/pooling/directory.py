"""Creates, finds and deletes queues, and repairs what an interrupted server left half done.

A queue is created in its pool before it is added to the catalogue, and dropped there before it is
removed from it. So a cached location never has to expire: using a wrong one raises `NotHere`.
"""

import time
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import AbstractAsyncContextManager, suppress

from msgspec.structs import replace

from checkerq.clock import Clock
from checkerq.errors import Unavailable, quoted
from checkerq.model import QueueKey
from checkerq.storage.engine import batching, ordering
from checkerq.storage.engine.pool import Pool
from checkerq.storage.engine.tables import DROPPED, UNFENCED
from checkerq.storage.pooling.placement import (
    PLACEMENTS,
    Location,
    Move,
    Placement,
    entry_key,
    flavor_in,
    project_prefix,
)
from checkerq.storage.pooling.pools import Pools
from checkerq.storage.pooling.stamps import Stamps
from checkerq.storage.pooling.topology import Topology, choose

_CLEAN_UP_AGAIN_AFTER = 10.0

CreationGuard = Callable[[QueueKey], AbstractAsyncContextManager[object]]
"""Surrounds the creation of each queue, and may refuse it by raising an `Error`."""


class Directory:
    def __init__(self, pools: Pools, clock: Clock, creating: CreationGuard) -> None:
        self._pools, self._catalogue, self._clock = pools, pools.catalogue, clock
        self._creating = creating
        self.creations = Stamps(self._catalogue, "queues-stamp")

    async def get(self, key: QueueKey) -> Placement | None:
        placement = await PLACEMENTS.get(self._catalogue, entry_key(key))
        if placement and placement.deleting:
            await self._finish_deleting(placement)
            return None
        return placement

    async def get_many(self, keys: Collection[QueueKey]) -> list[Placement]:
        found = await self._catalogue.get_many(PLACEMENTS.name, [entry_key(key) for key in keys])
        return [placement for placement in map(PLACEMENTS.read, found) if not placement.deleting]

    async def find(self, project: str, ref: str) -> QueueKey | None:
        found = await self._catalogue.by_alias(PLACEMENTS.name, project_prefix(project) + ref)
        return PLACEMENTS.read(found[0]).key if found else None

    async def page(self, project: str, after: str, limit: int) -> list[Placement]:
        found = await self._catalogue.page(PLACEMENTS.name, project_prefix(project), after, limit)
        return [PLACEMENTS.read(entry) for entry in found]

    async def names(self, project: str, prefix: str, after: str) -> AsyncIterator[list[str]]:
        start = project_prefix(project)
        if prefix and not after and await self._catalogue.get(PLACEMENTS.name, start + prefix):
            yield [prefix]
        async for keys in self._catalogue.key_slices(PLACEMENTS.name, start + prefix, after):
            yield [key.removeprefix(start) for key in keys]

    async def following(self, key: QueueKey | None, limit: int) -> list[QueueKey]:
        """The queues of all projects that come after this one in the catalogue."""
        found = await self._catalogue.page(
            PLACEMENTS.name, "", entry_key(key) if key else "", limit
        )
        return [PLACEMENTS.read(entry).key for entry in found]

    async def projects(self) -> list[str]:
        """The projects that have a queue. It reads one entry for each."""
        return await self._catalogue.projects(PLACEMENTS.name)

    async def count_all(self) -> int:
        return await self._catalogue.count(PLACEMENTS.name, "")

    async def pools_of(self, project: str) -> set[str]:
        pages = self._catalogue.scan(PLACEMENTS.name, project_prefix(project))
        return {PLACEMENTS.read(entry).spot.pool async for page in pages for entry in page}

    async def count(self, project: str) -> int:
        return await self._catalogue.count(PLACEMENTS.name, project_prefix(project))

    async def on_pool(self, pool: str) -> AsyncIterator[Placement]:
        async for entry in self._catalogue.group(PLACEMENTS.name, pool):
            yield PLACEMENTS.read(entry)

    async def edit(
        self, key: QueueKey, edit: Callable[[Placement], Placement | None]
    ) -> Placement | None:
        """Atomically edit the queue's placement, if it has one."""
        return await PLACEMENTS.edit(self._catalogue, entry_key(key), lambda old: old and edit(old))

    async def create(self, key: QueueKey, metadata: bytes) -> tuple[Placement | None, bool]:
        """Returns the queue's placement, and whether this call created it."""
        async with self._creating(key):
            candidates = (await self._pools.topology()).candidates(flavor_in(metadata))
            location = Location(choose(candidates), ordering.new_uid())
            pool = await self._pools.pool(location.pool)
            await pool.create(location.uid)
            mine = Placement(key, location, metadata)
            stored = await PLACEMENTS.edit(self._catalogue, entry_key(key), lambda old: old or mine)
            if stored and stored.spot == location:
                with suppress(Unavailable):
                    await self.creations.renew(key.project)
                return stored, True
            await pool.drop(location.uid)
            return (stored if stored and not stored.deleting else None), False

    async def put(self, key: QueueKey, edit: Callable[[bytes | None], bytes]) -> bool:
        deadline = time.monotonic() + batching.DEADLINE
        while time.monotonic() < deadline:
            if await self.get(key) is None and (await self.create(key, edit(None)))[1]:
                return True
            topology = await self._pools.topology()

            def update(old: Placement, topology: Topology = topology) -> Placement:
                new = replace(old, metadata=edit(old.metadata))
                if new.flavor is None or new.flavor == old.flavor:
                    return new
                pools = topology.candidates(new.flavor)
                new = new.without_move()
                return new if old.spot.pool in pools else replace(new, move=Move(choose(pools)))

            if (edited := await self.edit(key, update)) and not edited.deleting:
                return False
        raise Unavailable("The queue is being deleted and created by others. Try again.")

    async def delete(self, key: QueueKey) -> None:
        if marked := await self.edit(key, lambda old: replace(old.without_move(), deleting=True)):
            await self._finish_deleting(marked)

    async def repair(self, key: QueueKey) -> None:
        """Undo the fence and the change log of a move that has ended."""
        before = await self.get(key)
        if before is None:
            return
        pool, uid = await self._pools.pool(before.spot.pool), before.spot.uid
        state = await pool.state(uid)
        # The catalogue is read again after the fence. A move is recorded there before it sets
        # its fence, so a move that is not there now has ended.
        after = await self.get(key)
        if after is None or after.spot != before.spot:
            return
        if state is None or state.fence == DROPPED:
            raise Unavailable(
                f"The queue is missing from its pool, {quoted(before.spot.pool)}. Restore that "
                "pool's data, or delete the queue to start it afresh."
            )
        if state.fence != UNFENCED and not (after.move and after.move.uid == state.fence):
            await self._catalogue.require_current()
            await pool.set_fence(uid, state.fence, UNFENCED)
        if state.tracked_by and not (after.move and after.move.uid == state.tracked_by):
            await self._catalogue.require_current()
            await pool.stop_tracking(uid, state.tracked_by)

    async def clean_up(self, placement: Placement) -> None:
        """Finish a deletion, or clear up after a move. What fails is tried again later."""
        key, done = placement.key, set[Location]()
        with suppress(Unavailable):
            await self.repair(key)
            for location in placement.litter:
                await self._drop(location)
                done.add(location)
        later = self._clock() + _CLEAN_UP_AGAIN_AFTER

        def record(old: Placement) -> Placement:
            left = tuple(location for location in old.litter if location not in done)
            return replace(old, litter=left, tidy_at=later if left or old.deleting else 0.0)

        await self.edit(key, record)

    async def _finish_deleting(self, placement: Placement) -> None:
        await self._drop(placement.spot)
        for location in placement.litter:
            # An unused copy in a pool that is down must not prevent reuse of the queue's name.
            with suppress(Unavailable):
                await self._drop(location)
        await self.edit(placement.key, lambda old: None if old.spot == placement.spot else old)

    async def purge(self, location: Location) -> bool:
        """Remove one slice of a deleted queue's contents. Returns False once nothing is left."""
        pool = await self._pool_of(location)
        return pool is not None and await pool.purge(location.uid)

    async def _drop(self, location: Location) -> None:
        if pool := await self._pool_of(location):
            await pool.drop(location.uid)

    async def _pool_of(self, location: Location) -> Pool | None:
        """None if the pool is no longer registered."""
        known = self._pools.open.keys() | (await self._pools.topology()).specs.keys()
        return await self._pools.pool(location.pool) if location.pool in known else None
