import asyncio
from collections import Counter

from tests.support.receiver import deliver, delivery_of, graded


async def test_nodes_that_race_send_each_try_once(make_api, receiver, clock):
    nodes, receiver.status = [await make_api() for _ in range(3)], 500
    submissions = [await graded(nodes[0], callback=receiver.url) for _ in range(4)]
    await deliver(*nodes)
    clock.advance(2)
    await deliver(*nodes)
    assert Counter(receiver.values("id")) == {s["id"]: 2 for s in submissions}


async def test_another_node_takes_over_only_once_a_try_must_have_ended(make_api, receiver, clock):
    stuck, other = await make_api(), await make_api()
    receiver.answering.clear()
    submission = await graded(stuck, callback=receiver.url)
    await receiver.has(1)
    clock.advance(15)
    assert (await delivery_of(other, submission))["tries"] == 1

    clock.advance(10)
    await other.node.outbox.dispatcher.poll()
    await receiver.has(2)
    receiver.answering.set()
    await deliver(stuck, other)
    assert (await delivery_of(other, submission))["state"] == "delivered"


async def test_a_stalled_destinations_backlog_delays_no_other(make_api, start_receiver, clock):
    api = await make_api({"delivery.concurrency": 2})
    stalled, other = await start_receiver(), await start_receiver(500)
    stalled.answering.clear()
    for _ in range(12):  # More than the whole project may have under way.
        await graded(api, callback=stalled.url)
    await stalled.has(2)

    await graded(api, callback=other.url)
    async with asyncio.timeout(60):
        while len(other.received) < 2:  # The retry has to be found in storage.
            clock.advance(0.1)
            await api.node.outbox.dispatcher.poll()
    assert len(stalled.received) == 2

    stalled.answering.set()
    for _ in range(5):
        await deliver(api)
    assert len(set(stalled.values("id"))) == 12
