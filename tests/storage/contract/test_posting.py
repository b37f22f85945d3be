import asyncio

import pytest
from msgspec.structs import replace

from checkerq.errors import Invalid
from checkerq.model import Delivery, Encoding, Outcome, Status
from checkerq.storage.engine.ordering import MAX_LINES
from tests.support.queue import TestQueue, bodies


async def test_what_was_acknowledged_is_read_back_whole_by_another_connection(queue, connect):
    draft = queue.draft(
        bytes(range(256)) * 40,
        encoding=Encoding.MSGPACK,
        client_id="client",
        owner="a\0b.$c",
        priority=-3,
        lane='{"env":"c"}',
        idempotency_key="$i",
        supersede_key="$s" * 1000,
        max_failures=3,
        retention=1.5,
        deliveries=(Delivery("kind", "target", "place"),),
        notes=b"\0\xff",
    )
    (stored,) = await queue.store.post(queue.key, [draft])
    assert replace(stored, sequence=0, rank=0, number=0, queue_uid=0) == draft
    other = TestQueue(connect(), queue.clock)
    assert await other.store.load([await other.get(draft)]) == [stored]


async def test_get_keeps_the_order_asked_and_skips_the_unknown(queue):
    a, b, c = await queue.post(*"abc")
    found = await queue.store.get(queue.key, [c.id, "nothing", a.id, c.id, b.id])
    assert bodies(found) == ["c", "a", "b"]


async def test_a_batch_that_cannot_be_stored_leaves_nothing_and_fails_alone(queue):
    await queue.post("first")
    bad = [queue.draft("half"), queue.draft("bad", owner="\ud800")]
    results = await asyncio.gather(
        queue.post("before"),
        queue.store.post(queue.key, bad),
        queue.post("after"),
        return_exceptions=True,
    )
    assert [isinstance(result, Exception) for result in results] == [False, True, False]
    assert bodies(await queue.page()) == ["first", "before", "after"]


async def test_a_repeated_idempotency_key_gives_the_first_message(queue):
    first = await queue.post_one("first", idempotency_key="k", retention=60)
    assert await queue.post_one("second", idempotency_key="k") == first
    settled = await queue.succeed(first)
    assert await queue.post_one("third", idempotency_key="k") == settled
    assert await queue.page() == []


async def test_an_idempotency_key_is_free_once_its_message_is_gone(queue, clock):
    await queue.post("first", idempotency_key="k", ttl=60)
    clock.advance(60)
    assert (await queue.post_one("second", idempotency_key="k")).body == b"second"


async def test_racing_retries_store_one_message(nodes):
    posted = await asyncio.gather(*(n.post_one(idempotency_key="k") for n in nodes * 4))
    assert len({message.id for message in posted}) == 1
    assert len(await nodes[0].page()) == 1


def with_receipt(queue, body):
    receipt = queue.draft(
        b"", ttl=60, idempotency_key="k", status=Status.SPENT, outcome=Outcome(queue.clock())
    )
    return queue.store.post(queue.key, [receipt, queue.draft(body)])


async def test_a_batch_led_by_a_receipt_is_a_repeat_for_as_long_as_the_receipt_lasts(queue, clock):
    receipt, first = await with_receipt(queue, "first")
    await queue.remove(first)
    assert await with_receipt(queue, "second") == [receipt]
    assert await queue.page() == []
    clock.advance(60)
    await with_receipt(queue, "third")
    assert bodies(await queue.page()) == ["third"]


async def test_racing_batches_with_one_receipt_store_and_count_one_message(nodes):
    await asyncio.gather(*(with_receipt(node, "once") for node in nodes * 3))
    stats = await nodes[0].store.stats(nodes[0].key)
    assert (stats.volume.total, stats.posted) == (1, 1)


async def test_a_repeated_open_message_does_not_hold_back_the_rest_of_its_batch(queue):
    await queue.post("first", idempotency_key="k")
    await queue.store.post(queue.key, [queue.draft("again", idempotency_key="k"), queue.draft("b")])
    assert bodies(await queue.page()) == ["first", "b"]


async def test_rivals_are_the_open_messages_with_the_key_in_any_queue(store, queue, clock):
    settled = await queue.post_one("settled", supersede_key="s", retention=600)
    await queue.succeed(settled)
    await queue.post("expired", supersede_key="s", ttl=60, retention=600)
    await queue.post("here", supersede_key="s")
    await queue.post("unrelated", supersede_key="t")
    await TestQueue(store, clock, "elsewhere").post("there", supersede_key="s")
    clock.advance(60)
    assert sorted(bodies(await store.with_supersede_key("course", "s"))) == ["here", "there"]


async def test_rivals_that_are_sought_together_are_kept_apart(store, queue, clock):
    for key in "st":
        await queue.post(key, supersede_key=key)
    asked = [("course", "s"), ("course", "t"), ("course", "none"), ("other", "s")]
    found = await asyncio.gather(*(store.with_supersede_key(*pair) for pair in asked))
    assert list(map(bodies, found)) == [["s"], ["t"], [], []]


async def test_lanes_are_limited_and_emptied_ones_make_room(queue):
    drafts = [queue.draft(lane=f"lane-{n}") for n in range(MAX_LINES)]
    await queue.store.post(queue.key, drafts)
    (held,) = await queue.claim(accepts=lambda lane: lane == "lane-1")
    with pytest.raises(Invalid, match=str(MAX_LINES)):
        await queue.post("one too many", lane="new")

    await queue.remove(drafts[0])
    await queue.post("fits", lane="new")
    queue.clock.advance(60)
    (again,) = await queue.claim(accepts=lambda lane: lane == "lane-1")
    assert (again.id, again.status) == (held.id, Status.CLAIMED)
