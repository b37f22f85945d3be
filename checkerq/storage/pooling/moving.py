"""Moves live queues between pools.

A request to move a queue is stored in its catalogue entry, and any server may carry it out. That
server copies the queue while clients keep working, fences the source, and copies the last changes.
The move takes effect with the one write that points the catalogue at the copy.

A server that takes over from a dead one starts a new copy. So if the first server is in fact still
running, it writes only to a copy that nobody reads.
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
from checkerq.storage.engine import ordering
from checkerq.storage.engine.tables import UNFENCED
from checkerq.storage.pooling.copying import Copier, Superseded
from checkerq.storage.pooling.directory import Directory
from checkerq.storage.pooling.placement import PLACEMENTS, Location, Move, Placement
from checkerq.storage.pooling.pools import Pools
from checkerq.storage.pooling.topology import DEFAULT_POOL

log = logging.getLogger(__name__)

HOLD_SECONDS = 5.0
_HEARTBEAT = 0.5
_LIVE_PASSES = 8
_FEW_CHANGES = 200


class _Lost(Exception):
    """The catalogue no longer names this attempt."""


class Mover:
    def __init__(self, pools: Pools, directory: Directory, clock: Clock) -> None:
        self._pools, self._directory, self._clock = pools, directory, clock

    async def request(self, key: QueueKey, pool: str) -> Placement:
        (await self._pools.topology()).require([pool])

        def record(old: Placement) -> Placement:
            if old.move and old.move.pool != pool:
                raise Conflict(
                    f"The queue is already moving to {quoted(old.move.pool)}. Let that finish, "
                    "or cancel it.",
                    code="queue_moving",
                )
            if old.move or old.deleting:
                return old
            return replace(old, move=None if old.spot.pool == pool else Move(pool), move_error="")

        return _existing(await self._directory.edit(key, record))

    async def cancel(self, key: QueueKey) -> None:
        def withdraw(old: Placement) -> Placement:
            return old.without_move("The move was cancelled.") if old.move else old

        await self._directory.clean_up(_existing(await self._directory.edit(key, withdraw)))

    async def due(self, limit: int) -> list[Placement]:
        """The queues that need a move started, or old copies dropped."""
        return list(map(PLACEMENTS.read, await self._pools.catalogue.due(PLACEMENTS.name, limit)))

    async def run(self, placement: Placement) -> None:
        """Carry out the attempt that `with_new_attempt` recorded."""
        assert placement.move
        key, uid = placement.key, placement.move.uid
        target = Location(placement.move.pool, uid)
        try:
            # Reopens the source, if the last attempt died with it fenced.
            await self._directory.repair(key)
            await self._move(key, placement.spot, target)
            log.info("Moved the queue %s to the pool %s", quoted(key.name), target.pool)
        except asyncio.CancelledError:
            # The server is stopping: put the request back, so that another takes it at once.
            await self._end(
                key, target, lambda p: replace(p.without_move(), move=Move(target.pool))
            )
            raise
        except (_Lost, Superseded):
            await self._end(key, target, lambda p: p)
        except Exception as error:
            cause = error.for_operator if isinstance(error, Error) else "See the server's log."
            await self._end(key, target, lambda p: p.without_move(cause))
            raise
        else:
            await self._end(key, target, lambda p: p)

    async def _move(self, key: QueueKey, old: Location, new: Location) -> None:
        source = await self._pools.pool(old.pool)
        target, uid = await self._pools.pool(new.pool), new.uid
        await target.create(uid, fence=uid)
        copier = Copier(source, old.uid, target, uid)

        async def copy() -> None:
            for _ in range(_LIVE_PASSES):
                if await copier.run_pass() <= _FEW_CHANGES:
                    break
            if not await source.set_fence(old.uid, UNFENCED, uid):
                raise Unavailable("An earlier move still has the queue fenced.")
            await copier.await_writers()
            state = await source.state(old.uid)
            if state is None or (state.fence, state.tracked_by) != (uid, uid):
                raise _Lost
            await copier.copy_changes(copier.epoch)
            if (state := await source.state(old.uid)) is None or state.fence != uid:
                raise _Lost
            copied = replace(state, uid=uid, tracked_by=0, epoch=0)
            await target.db.write(lambda tables: tables.put_queue(copied))

        copying = asyncio.create_task(copy())
        try:
            while not (await asyncio.wait([copying], timeout=_HEARTBEAT))[0]:
                progress = Move(*new, self._clock() + HOLD_SECONDS, copier.copied, copier.total)
                await self._advance(key, uid, partial(replace, move=progress))
            await copying
        finally:
            copying.cancel()
            await asyncio.gather(copying, return_exceptions=True)

        def switch(stored: Placement) -> Placement:
            return replace(stored, spot=new, move=None, litter=(*stored.litter, stored.spot))

        if new.pool != DEFAULT_POOL:
            (await self._pools.topology()).pool(new.pool)
        if self._pools.open.get(new.pool) is not target:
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


def with_new_attempt(placement: Placement, held_until: float) -> Placement:
    assert placement.move
    attempt = Move(placement.move.pool, ordering.new_uid(), held_until)
    return replace(placement.without_move(), move=attempt)


def _existing(placement: Placement | None) -> Placement:
    if placement is None or placement.deleting:
        raise NotFound("There is no such queue.")
    return placement
