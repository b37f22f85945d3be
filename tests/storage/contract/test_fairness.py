from checkerq.storage import lifecycle
from tests.support.queue import bodies

ANY_LANE = {"accepts": lambda _: True}


async def serve(queue, count, **terms):
    served = [(await queue.claim(**terms))[0] for _ in range(count)]
    for message in served:
        await queue.remove(message)
    return bodies(served)


async def test_higher_priority_goes_first(queue):
    for body, priority in [("low", -1), ("normal", 0), ("high", 1), ("normal too", 0)]:
        await queue.post(body, priority=priority)
    assert await serve(queue, 4) == ["high", "normal", "normal too", "low"]


async def test_owners_take_turns(queue):
    await queue.post("a1", "a2", "a3", "a4", owner="a")
    await queue.post("b1", "b2", owner="b")
    assert await serve(queue, 6) == ["a1", "a2", "b1", "a3", "b2", "a4"]


async def test_a_flood_does_not_delay_newcomers_however_far_it_has_been_served(queue):
    await queue.fill(300, owner="flood")
    await serve(queue, 50)
    for n in range(30):
        await queue.post("newcomer", owner=f"learner-{n}")
    assert (await serve(queue, 32)).count("newcomer") == 30


async def test_a_flood_in_one_lane_does_not_delay_another_lane(queue):
    await queue.fill(100, owner="flood", lane="c")
    await serve(queue, 20, **ANY_LANE)
    await queue.post("newcomer", owner="learner", lane="python")
    assert "newcomer" in await serve(queue, 3, **ANY_LANE)


async def test_a_stream_of_newcomers_does_not_starve_a_backlog(queue):
    await queue.post(*["backlog"] * 5, owner="patient")
    served = []
    for n in range(20):
        await queue.post("newcomer", owner=f"learner-{n}" if n % 2 else None)
        served += await serve(queue, 1)
    assert served.count("backlog") == 5


async def test_messages_without_an_owner_stay_in_order_among_owned_ones(queue):
    await queue.post(*["owned"] * 6, owner="a")
    (held,) = await queue.claim()
    await serve(queue, 2)
    await queue.post("first")
    await queue.change(held, lifecycle.release)
    await queue.post("second")
    assert [body for body in await serve(queue, 6) if body != "owned"] == ["first", "second"]


async def test_a_lapsed_message_goes_before_what_came_while_it_was_held(queue, clock):
    await queue.post("a1", "a2", "a3", owner="a")
    await serve(queue, 2)
    await queue.claim(ttl=10)
    await queue.post("b1", owner="b")
    clock.advance(10)
    assert await serve(queue, 2) == ["a3", "b1"]


async def test_background_messages_share_one_turn_every_other_round(queue):
    for n in range(3):
        await queue.post("background", owner=f"learner-{n}", background=True)
    await queue.post(*["live"] * 4, owner="learner-0")
    assert await serve(queue, 7) == ["background", "live"] * 2 + ["live", "background", "live"]


async def test_an_empty_owner_does_not_queue_behind_the_background(queue):
    await queue.fill(10, background=True)
    await queue.post("live", owner="")
    assert "live" in await serve(queue, 2)
