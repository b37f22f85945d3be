"""Carries out the moves that operators have asked for, and cleans up after them."""

import asyncio
from functools import partial

from checkerq.clock import Clock
from checkerq.core.service import Service
from checkerq.errors import quoted
from checkerq.storage import MOVE_HOLD_SECONDS, Placement, Store, with_new_attempt

_AT_ONCE = 8


class MoveRunner(Service):
    def __init__(self, store: Store, clock: Clock) -> None:
        super().__init__(clock, {"Looking for moves": self.run_once})
        self._store = store

    async def run_once(self) -> bool:
        """Returns True while any move is running."""
        for placement in await self._store.mover.due(4 * _AT_ONCE):
            if len(self.tasks) < _AT_ONCE:
                name = f"Moving or cleaning up the queue {quoted(placement.key.name)}"
                self.spawn(name, partial(self._run, placement), placement.key)
        if not self.tasks:
            return False
        await asyncio.wait(self.tasks.values(), timeout=1, return_when=asyncio.FIRST_COMPLETED)
        return True

    async def attempt(self, placement: Placement) -> None:
        edit = partial(self._store.directory.edit, placement.key)
        if held := await self.hold(edit, _free_at, with_new_attempt, MOVE_HOLD_SECONDS):
            await self._store.mover.run(held)

    async def _run(self, placement: Placement) -> None:
        try:
            await (self.attempt if placement.move else self._store.directory.clean_up)(placement)
        except Exception:
            await asyncio.sleep(1)  # Otherwise the next round would try again at once.
            raise


def _free_at(placement: Placement) -> float | None:
    return placement.move.held_until if placement.move else None
