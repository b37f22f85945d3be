"""Stops a server at a chosen storage call, and looks at what it left."""

import asyncio
import itertools

from checkerq.core.moves import MoveRunner
from checkerq.errors import Unavailable
from checkerq.storage.engine.entries import Entries


class Steps:
    """Counts the reads and writes on some connections, and interrupts the chosen one."""

    def __init__(self, connections):
        self.arm(None)
        for db in connections:
            db.read, db.write = (
                self._watched(db.read),
                self._watched(db.write),
            )

    def arm(self, step, fault="stall"):
        """`fault` is "stall", "refuse", or "lose the reply" of a call that took effect."""
        self._step, self._fault, self._numbers = step, fault, itertools.count()
        self.reached, self.woken = asyncio.Event(), asyncio.Event()

    async def run(self, call):
        """Returns the call's task once it has ended or come to the chosen step."""
        task, reached = asyncio.create_task(call), asyncio.create_task(self.reached.wait())
        await asyncio.wait([task, reached], return_when=asyncio.FIRST_COMPLETED)
        reached.cancel()
        return task

    def _watched(self, method):
        async def watched(*arguments, **options):
            if next(self._numbers) == self._step:
                self.reached.set()
                if self._fault == "lose the reply":
                    await method(*arguments, **options)
                if self._fault != "stall":
                    raise Unavailable("Interrupted.")
                await self.woken.wait()
            return await method(*arguments, **options)

        return watched


async def finish_moves(store):
    runner = MoveRunner(store, store.pools.default.db.clock)
    while await runner.run_once():
        pass


async def move(queue, pool):
    await queue.store.mover.request(queue.key, pool)
    await finish_moves(queue.store)


async def pool_of(queue):
    return (await queue.store.directory.get(queue.key)).spot.pool


async def entries_of(queue):
    spot = (await queue.store.directory.get(queue.key)).spot
    return Entries((await queue.store.pools.pool(spot.pool)).db, spot.uid)


async def stored(store):
    """Each pool's rows of queues and of messages after sweeping, whether in use or not."""

    def count(tables):
        if tables.single_writer:
            return tuple(
                tables._value(f"SELECT count(*) FROM {name}") for name in ("queues_v2", "messages")
            )
        return tables._db.queues.count_documents({}), tables._db.messages.count_documents({})

    while await store.sweep():
        pass
    return {name: await pool.db.read(count) for name, pool in store.pools.open.items()}
