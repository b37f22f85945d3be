import asyncio
import threading

from checkerq import threads


async def test_work_that_was_given_up_on_keeps_its_turn_until_it_ends():
    shared, started, go_on, order = threads.Threads("t", 2, 1), *events(2), []

    def slow():
        started.set()
        go_on.wait()
        order.append("slow")

    first = asyncio.create_task(shared.run(slow, caller="a"))
    await asyncio.to_thread(started.wait)
    first.cancel()
    second = asyncio.create_task(shared.run(order.append, "second", caller="a"))
    for _ in range(2):
        await shared.run(order.append, "other", caller="b")
    go_on.set()
    await second
    assert order == ["other", "other", "slow", "second"]


async def test_only_small_work_runs_on_the_event_loop():
    assert await threads.compute(threads.INLINE_BYTES, threading.get_ident) == threading.get_ident()
    assert await threads.compute(1 << 20, threading.get_ident) != threading.get_ident()


def events(count):
    return [threading.Event() for _ in range(count)]
