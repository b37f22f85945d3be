"""Large content is stored apart from its message, and is read only when asked for."""

import asyncio
import random

import pytest
from msgspec.structs import replace

from checkerq.model import BODY, DETAILS, PROGRESS, RESULT, Outcome, Status
from checkerq.storage import lifecycle

LARGE, OTHER = random.Random(1).randbytes(100_000), random.Random(2).randbytes(100_000)


async def stored_bytes(store):
    while await store.sweep():
        pass
    return (await store.usage("course", True)).bytes


async def test_a_small_message_has_no_parts(queue):
    message = await queue.succeed(await queue.post_one("small", retention=60), b"result")
    stored = await queue.get(message)
    assert (stored.parts, stored.body, stored.outcome.body) == ((), b"small", b"result")


async def test_each_kind_of_content_is_loaded_by_itself(store, queue):
    details = (("small", b"s"), ("large", LARGE[::-1]))
    message = await queue.post_one(LARGE, retention=60, details=details)
    whole = await queue.succeed(message, OTHER)
    record = await queue.get(message)
    assert (record.body, record.outcome.body, record.detail("small")) == (b"", b"", b"s")
    assert record.size == whole.size == 300_001
    with pytest.raises(LookupError):
        record.detail("large")
    (with_body,), (with_result,) = [await store.load([record], [kind]) for kind in (BODY, RESULT)]
    assert (with_body.body, with_body.outcome.body) == (LARGE, b"")
    assert (with_result.body, with_result.outcome.body) == (b"", OTHER)
    (with_detail,) = await store.load([record], [f"{DETAILS}/large"])
    assert with_detail.detail("large") == LARGE[::-1]


async def test_long_progress_comes_back_in_order_from_a_small_record(store, queue):
    message, events = await queue.post_one(), [b"%03d" % number for number in range(100)]
    for event in events:
        await queue.change(message, lambda m, _, e=event: replace(m, progress=(*m.progress, e)))
    record = await queue.get(message)
    assert (record.progress_count, record.progress) == (100, tuple(events[96:]))
    assert (await store.load([record], [PROGRESS]))[0].progress == tuple(events)


@pytest.mark.parametrize("end", ["removal", "expiry", "deletion of the queue"])
async def test_parts_go_with_their_message(store, queue, clock, end):
    record = await queue.get(await queue.post_one(LARGE, ttl=60))
    assert await stored_bytes(store) > len(LARGE)
    if end == "removal":
        await queue.remove(record)
    elif end == "expiry":
        clock.advance(60)
    else:
        await store.delete_queue(queue.key)
    await store.sweep()
    assert await stored_bytes(store) == 0
    assert await store.pools.default.db.read(lambda t: t.parts([record.parts[0].token])) == {}
    assert await store.load([record]) == []


async def test_of_racing_results_one_is_kept_whole(nodes):
    message = await nodes[0].post_one(retention=60)

    def settle(queue, result):
        def change(stored, now):
            outcome = Outcome(now, result)
            return stored if stored.outcome else lifecycle.settle(stored, Status.SUCCEEDED, outcome)

        return queue.change(message, change)

    results = [bytes([number]) * 50_000 for number in range(3)]
    told = await asyncio.gather(*map(settle, nodes, results))
    store = nodes[0].store
    kept = {m.outcome.body for one in told for m in await store.load([one])}
    assert len(kept) == 1
    assert kept < set(results)
    assert await stored_bytes(store) < 51_000


async def test_a_claim_stops_at_its_limit_in_bytes_but_always_takes_one(queue):
    await queue.post(*[LARGE] * 4)
    assert len(await queue.claim(10, max_bytes=250_000)) == 2
    assert len(await queue.claim(10, max_bytes=1)) == 1
