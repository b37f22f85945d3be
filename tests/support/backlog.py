"""Backlogs that must not slow a queue, and the calls that they must not slow."""

import asyncio

from checkerq.model import Delivery, Status


async def _claimed(queue, size, **fields):
    await queue.fill(size, retention=600, **fields)
    held = []
    while hand := await queue.claim(500):
        held += hand
    return held


async def _settled(queue, size, **fields):
    held = await _claimed(queue, size, **fields)
    for start in range(0, size, 500):
        await asyncio.gather(*map(queue.succeed, held[start : start + 500]))


async def _undelivered(queue, size):
    await _settled(queue, size, deliveries=(Delivery("callback", "target", "place"),))


BACKLOGS = {
    "waiting": lambda queue, size: queue.fill(size, client_id="me"),
    "one owner's": lambda queue, size: queue.fill(size, owner="learner"),
    "background": lambda queue, size: queue.fill(size, owner="learner", background=True),
    "another lane's": lambda queue, size: queue.fill(size, lane="gpu"),
    "delayed": lambda queue, size: queue.fill(size, visible_at=queue.clock() + 600),
    "claimed": _claimed,
    "settled": _settled,
    "undelivered": _undelivered,
}


async def everyday_calls(queue):
    store = queue.store
    await queue.post(*range(10))
    await queue.post("owned", owner="learner", idempotency_key="k", supersede_key="s")
    await queue.post("regrade", owner="rare", background=True)
    await store.with_supersede_key(queue.key.project, "s")
    assert await store.claimable([queue.key])
    assert len(await queue.page(Status.READY, limit=10, not_from="me")) == 10
    assert len(await queue.page(Status.READY, Status.CLAIMED, limit=10)) == 10
    assert len(await queue.page(*Status, limit=10, backwards=True)) == 10
    for owner in ("learner", "rare"):
        assert await queue.page(*Status, limit=10, owner=owner)
        assert await queue.page(*Status, limit=10, owner=owner, backwards=True)
    (claimed,) = await queue.claim(accepts=lambda lane: lane == "c")
    assert await store.held_by(queue.key, claimed.claim.id) == [claimed]
    assert await store.versions([(queue.key, claimed.id)])
    await store.attached(queue.key, claimed.id, lambda files: files.keep_until(0))
    await store.attached(queue.key, claimed.id, lambda files: files.put("name", b"value"))
    assert await store.attached(queue.key, claimed.id, lambda files: files.get("name"))
    await store.due_deliveries(lambda *_: 5)
    for failed in (False, True):
        await store.undelivered(queue.key.project, failed, 5)
    await queue.remove(claimed)
    await store.sweep()
