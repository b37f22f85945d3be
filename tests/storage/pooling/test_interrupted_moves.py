"""Each test interrupts one move at its first storage call, the next at its second, and so on."""

import itertools
from contextlib import suppress

import pytest

from checkerq.core.moves import MoveRunner
from checkerq.errors import Unavailable
from checkerq.model import Entry
from checkerq.storage.pooling import moving
from tests.storage.pooling.steps import Steps, entries_of, finish_moves, pool_of, stored
from tests.support.queue import TestQueue, bodies

pytestmark = pytest.mark.slow

BOTH_WAYS = pytest.mark.parametrize("uris", ["sqlite-mongodb", "mongodb-sqlite"], indirect=True)
ONE_WAY = pytest.mark.parametrize("uris", ["sqlite-sqlite"], indirect=True)


class Trial(TestQueue):
    """A queue that is to move, with what it should hold."""

    async def prepare(self):
        await self.post("held", 0)
        (self.held,) = await self.claim(ttl=600)
        self.next = 1
        await (await entries_of(self)).edit("note", "n", lambda _: Entry("note", "n", b"x"))
        await self.store.mover.request(self.key, "b")

    async def work(self):
        """Checks the queue, then changes it so that any older copy is wrong."""
        held, waiting = await self.page()
        assert (held.claim, *bodies([waiting])) == (self.held.claim, str(self.next - 1))
        assert (await (await entries_of(self)).get("note", "n")).value == b"x"
        await self.post(self.next)
        await self.remove(waiting)
        self.next += 1

    async def paused(self):
        placement = await self.store.directory.get(self.key)
        pool = self.store.pools.open[placement.spot.pool]
        fence = (await pool.state(placement.spot.uid)).fence
        return placement.move and fence and fence == placement.move.uid


@pytest.fixture
async def trials(uris, connect, clock, monkeypatch, instant_fences):
    # With no heartbeat, the mover learns as late as it can that it has been replaced.
    monkeypatch.setattr(moving, "_HEARTBEAT", 600)
    survivor, victim = connect(uris[0]), connect(uris[0])
    await survivor.registry.put_pool("b", uris[1], 0, {})
    await victim.registry.topology()
    steps = Steps(pool.db for pool in victim.pools.open.values())

    async def trials(fault):
        for step in itertools.count():
            trial = Trial(survivor, clock, f"step-{step}")
            await trial.prepare()
            placement = await survivor.directory.get(trial.key)
            steps.arm(step, fault)
            attempt = await steps.run(MoveRunner(victim, clock).attempt(placement))
            if not steps.reached.is_set():
                await attempt
                break

            async def resume(attempt=attempt):
                steps.woken.set()
                with suppress(Unavailable):
                    await attempt

            yield trial, resume
            clock.advance(60)
            await finish_moves(survivor)
            await trial.work()
            await survivor.delete_queue(trial.key)
        assert step > 15
        assert await stored(survivor) == {"default": (0, 0), "b": (1, 2)}

    yield trials
    steps.woken.set()


@BOTH_WAYS
async def test_another_server_finishes_the_move_and_the_first_wakes_to_no_effect(trials, clock):
    async for trial, resume in trials("stall"):
        if not await trial.paused():
            await trial.work()
        clock.advance(moving.HOLD_SECONDS)
        await finish_moves(trial.store)
        await trial.work()
        assert await pool_of(trial) == "b"
        await resume()


@ONE_WAY
async def test_a_stalled_move_that_nobody_took_over_carries_on(trials):
    async for trial, resume in trials("stall"):
        if not await trial.paused():
            await trial.work()
        await resume()
        assert await pool_of(trial) == "b"


@ONE_WAY
async def test_a_stalled_move_that_was_cancelled_never_takes_effect(trials):
    async for trial, resume in trials("stall"):
        await trial.store.mover.cancel(trial.key)
        pool = await pool_of(trial)
        await trial.work()
        await resume()
        assert await pool_of(trial) == pool


@ONE_WAY
async def test_a_stalled_move_brings_no_deleted_queue_back(trials):
    async for trial, resume in trials("stall"):
        await trial.store.delete_queue(trial.key)
        await resume()
        assert await trial.store.get_queue(trial.key) is None
        await trial.prepare()


@ONE_WAY
@pytest.mark.parametrize("fault", ["refuse", "lose the reply"])
async def test_a_failed_call_leaves_the_queue_whole_and_open(trials, fault):
    async for trial, resume in trials(fault):
        await resume()
        await trial.work()
