import asyncio

import pytest

from checkerq.errors import Unavailable
from checkerq.turns import Turns


async def waiting(turns, name, amount=1):
    task = asyncio.create_task(turns.acquire(name, amount))
    await asyncio.sleep(0)
    return task


async def test_waiting_projects_take_turns():
    turns, served = Turns(1, 1), []

    async def use(name):
        await turns.acquire(name)
        served.append(name)
        await asyncio.sleep(0)
        turns.release(name)

    await asyncio.gather(*map(use, "aaaabb"))
    assert "".join(served) == "aababa"


async def test_an_amount_above_the_share_waits_until_its_project_holds_nothing():
    turns = Turns(10, 5)
    await turns.acquire("a", 1)
    large = await waiting(turns, "a", 7)
    assert not large.done()
    turns.release("a", 1)
    await large


async def test_a_waiter_that_is_cancelled_holds_nothing_and_blocks_nobody():
    turns = Turns(4, 4)
    await turns.acquire("a", 2)
    first, second = await waiting(turns, "a", 4), await waiting(turns, "a", 2)
    first.cancel()
    await second
    third = await waiting(turns, "a", 4)
    turns.release("a", 4)
    third.cancel()
    await asyncio.gather(third, return_exceptions=True)
    assert (await waiting(turns, "b", 4)).done()


async def test_refusing_reaches_only_that_projects_waiters():
    turns = Turns(1, 1)
    await turns.acquire("a")
    mine, theirs = await waiting(turns, "a"), await waiting(turns, "b")
    turns.refuse("a", Unavailable("Down."))
    turns.release("a")
    await theirs
    with pytest.raises(Unavailable):
        await mine
