"""Moves live queues between pools.

A move is a wish in the catalogue, which any server may take up. It copies the queue while
clients work, fences the source, copies the last changes, and points the catalogue at the copy.
That one write decides it. A server that takes over from a dead one starts a fresh copy, so
whatever the old one still writes goes where nobody will look.
"""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from checkerq.clock import Clock
from checkerq.errors import Conflict, Error, NotFound, Unavailable, quoted
from checkerq.model import QueueKey
from checkerq.storage.engine import ordering, writer
from checkerq.storage.engine.tables import UNFENCED
from checkerq.storage.pooling.copying import Copier
from checkerq.storage.pooling.directory import Directory
from checkerq.storage.pooling.placement import PLACEMENTS, Location, Move, Placement
from checkerq.storage.pooling.pools import Pools
from checkerq.storage.pooling.topology import DEFAULT_POOL

log = logging.getLogger(__name__)

HOLD_SECONDS = 5.0
_HEARTBEAT = 0.5
_AT_ONCE = 8
_LIVE_PASSES = 8
_FEW_CHANGES = 500


class _Lost(Exception):
    """The catalogue no longer names this attempt."""


class Mover:
    def __init__(self, pools: Pools, directory: Directory, clock: Clock) -> None:
        self._pools, self._directory, self._clock = pools, directory, clock
        self._running: dict[QueueKey, asyncio.Task[None]] = {}

    async def request(self, key: QueueKey, pool: str) -> Placement:
        (await self._pools.topology()).require([pool])

        def wish(old: Placement) -> Placement:
            if old.move and old.move.pool != pool:
                raise Conflict(
                    f"The queue is already moving to {quoted(old.move.pool)}. Let that finish, "
                    "or cancel it.",
                    code="queue_moving",
                )
            if old.move or old.deleting:
                return old
            return replace(old, move=None if old.spot.pool == pool else Move(pool), move_error="")

        return _existing(await self._directory.edit(key, wish))

    async def cancel(self, key: QueueKey) -> None:
        def withdraw(old: Placement) -> Placement:
            return old.without_move("The move was cancelled.") if old.move else old

        await self._directory.clean_up(_existing(await self._directory.edit(key, withdraw)))

    async def take_up(self) -> bool:
        """Start on whatever moves and clearing up are waiting. True if any are under way."""
        for entry in await self._pools.catalogue.due(PLACEMENTS.name, 4 * _AT_ONCE):
            placement = PLACEMENTS.read(entry)
            if placement.key not in self._running and len(self._running) < _AT_ONCE:
                self._running[placement.key] = asyncio.create_task(self._attend(placement))
        if not self._running:
            return False
        await asyncio.wait(self._running.values(), timeout=1, return_when=asyncio.FIRST_COMPLETED)
        return True

    async def close(self) -> None:
        running = list(self._running.values())
        for task in running:
            task.cancel()
        await asyncio.gather(*running, return_exceptions=True)

    async def _attend(self, placement: Placement) -> None:
        key = placement.key
        try:
            if placement.move:
                await self._attempt(key)
            else:
                await self._directory.clean_up(placement)
        except Exception as error:
            unexpected = not isinstance(error, Error)
            log.warning(
                "Tending the queue %s failed: %s", quoted(key.name), error, exc_info=unexpected
            )
            await asyncio.sleep(1)
        finally:
            del self._running[key]

    async def _attempt(self, key: QueueKey) -> None:
        uid, now = ordering.new_uid(), self._clock()

        def seize(old: Placement) -> Placement:
            if old.move is None or old.move.held_until > now:
                return old
            return replace(old.without_move(), move=Move(old.move.pool, uid, now + HOLD_SECONDS))

        placement = await self._directory.edit(key, seize)
        if not (placement and placement.move and placement.move.uid == uid):
            return
        target = Location(placement.move.pool, uid)
        try:
            # Reopens the source, if the last attempt died with it fenced.
            await self._directory.repair(key)
            await self._move(key, placement.spot, target)
            log.info("Moved the queue %s to the pool %s", quoted(key.name), target.pool)
        except asyncio.CancelledError:
            # The server is stopping: leave the wish for another, at once.
            await self._end(
                key, target, lambda p: replace(p.without_move(), move=Move(target.pool))
            )
            raise
        except _Lost:
            await self._end(key, target, lambda p: p)
        except Exception as error:
            cause = error.for_operator if isinstance(error, Error) else "See the server's log."
            await self._end(key, target, lambda p: p.without_move(cause))
            raise
        else:
            await self._end(key, target, lambda p: p)

    async def _move(
        self, key: QueueKey, source_location: Location, target_location: Location
    ) -> None:
        source = await self._pools.pool(source_location.pool)
        target, uid = await self._pools.pool(target_location.pool), target_location.uid
        await target.create(uid, fence=uid)
        copier = Copier(source.db, source_location.uid, target.db, uid)

        async def copy() -> None:
            for _ in range(_LIVE_PASSES):
                if await copier.run_pass() <= _FEW_CHANGES:
                    break
            if not await source.set_fence(source_location.uid, UNFENCED, uid):
                raise Unavailable("An earlier move still has the queue fenced.")
            if not source.db.tables.single_writer:
                await asyncio.sleep(writer.FENCE_SECONDS)
            await copier.run_pass()
            if (state := await source.state(source_location.uid)) is None or state.fence != uid:
                raise _Lost
            await target.db.write(lambda tables: tables.put_queue(replace(state, uid=uid)))

        copying = asyncio.create_task(copy())
        try:
            while not (await asyncio.wait([copying], timeout=_HEARTBEAT))[0]:
                progress = Move(
                    *target_location, self._clock() + HOLD_SECONDS, copier.copied, copier.total
                )
                await self._advance(key, uid, partial(replace, move=progress))
            await copying
        finally:
            copying.cancel()
            await asyncio.gather(copying, return_exceptions=True)

        def switch(old: Placement) -> Placement:
            return replace(old, spot=target_location, move=None, litter=(*old.litter, old.spot))

        if target_location.pool != DEFAULT_POOL:
            (await self._pools.topology()).pool(target_location.pool)
        if self._pools.open.get(target_location.pool) is not target:
            raise Conflict("The new pool's URI or options changed during the move. Start it again.")
        await self._advance(key, uid, switch)

    async def _advance(
        self, key: QueueKey, uid: int, edit: Callable[[Placement], Placement]
    ) -> None:
        def if_mine(old: Placement) -> Placement:
            if old.move is None or old.move.uid != uid:
                raise _Lost
            return edit(old)

        if await self._directory.edit(key, if_mine) is None:
            raise _Lost

    async def _end(
        self, key: QueueKey, target: Location, edit: Callable[[Placement], Placement]
    ) -> None:
        with suppress(_Lost):
            await self._advance(key, target.uid, edit)
        # The attempt has now either taken effect or never will.
        placement = await self._directory.get(key)
        if placement is not None:
            await self._directory.clean_up(placement)
        if placement is None or target not in placement.spots:
            # Its copy may have been written to again after someone else dropped it.
            await (await self._pools.pool(target.pool)).drop(target.uid)


def _existing(placement: Placement | None) -> Placement:
    if placement is None or placement.deleting:
        raise NotFound("There is no such queue.")
    return placement
