import asyncio
from collections import Counter

import pytest

from checkerq.errors import Conflict
from checkerq.model import Claim, Status
from checkerq.storage import lifecycle
from tests.support.queue import TestQueue, bodies


async def test_claims_take_the_oldest_and_skip_the_claimed(queue):
    await queue.post(*"abcde")
    assert bodies(await queue.claim(2)) == ["a", "b"]
    assert bodies(await queue.claim(5)) == ["c", "d", "e"]
    assert await queue.claim() == []


async def test_a_claim_records_its_terms_and_holds_its_messages(store, queue, clock):
    await queue.post(*"abc")
    claimed = await queue.claim(2, ttl=30, grace=5, holder="account", label="checker")
    claim, now = claimed[0].claim, clock()
    assert claim == Claim(claim.id, now, now, now + 30, 5, "account", "checker", term=30)
    assert [(m.status, m.handouts, m.failures) for m in claimed] == [(Status.CLAIMED, 1, 0)] * 2
    assert await store.held_by(queue.key, claim.id) == claimed


@pytest.mark.parametrize(
    ("ttl", "max_age", "life"), [(100, None, 150), (500, None, 500), (100, 120, 120)]
)
async def test_grace_extends_a_life_that_is_too_short(queue, ttl, max_age, life):
    await queue.post("a", ttl=ttl)
    (message,) = await queue.claim(ttl=90, grace=60, max_age=max_age)
    assert message.expires_at - message.created_at == life


async def test_a_released_message_returns_to_its_place_without_a_failure(queue):
    await queue.post(*"ab")
    await queue.change((await queue.claim())[0], lifecycle.release)
    (again,) = await queue.claim()
    assert (again.body, again.handouts, again.failures) == (b"a", 2, 0)


async def test_a_claim_serves_only_the_lanes_it_accepts_oldest_first(queue):
    for body, lane in [("gpu", "gpu"), ("c1", "c"), ("plain1", ""), ("c2", "c"), ("plain2", "")]:
        await queue.post(body, lane=lane)
    assert bodies(await queue.claim(3, accepts=lambda lane: lane == "c")) == ["c1", "plain1", "c2"]
    assert bodies(await queue.claim(3)) == ["plain2"]


async def test_racing_claims_share_nothing_and_none_is_empty_too_soon(nodes):
    await nodes[0].fill(120)
    hands = await asyncio.gather(*(node.claim() for node in nodes * 40))
    assert Counter(len(hand) for hand in hands) == {1: 120}
    assert len({hand[0].id for hand in hands}) == 120


async def test_no_claim_is_empty_when_a_group_wants_more_than_one_scan_reads(queue):
    await queue.fill(1200)
    hands = await asyncio.gather(*(queue.claim(20) for _ in range(60)))
    assert {len(hand) for hand in hands} == {20}


async def test_racing_changes_are_applied_one_after_another(nodes):
    message = await nodes[0].post_one(retention=60)

    def settle_once(current, now):
        if current.outcome is not None:
            raise Conflict("already")
        return lifecycle.abandon(current, now, None)

    racing = (node.change(message, settle_once) for node in nodes * 5)
    results = await asyncio.gather(*racing, return_exceptions=True)
    assert Counter(type(result).__name__ for result in results) == {"Message": 1, "Conflict": 14}


async def test_a_change_that_raises_fails_alone(queue):
    a, b = await queue.post(*"ab")
    results = await asyncio.gather(
        queue.change(a, lambda *_: 1 / 0), queue.remove(b), return_exceptions=True
    )
    assert [type(result) for result in results] == [ZeroDivisionError, type(None)]
    assert await queue.page() == [a]


async def test_claimable_names_the_lanes_with_ready_messages(store, queue, clock):
    other = TestQueue(store, clock, "other")
    await queue.post("a", lane="c")
    await queue.post("b")
    await queue.claim(ttl=10)
    await other.post("c", visible_at=clock() + 20)
    keys = [queue.key, other.key]
    assert await store.claimable(keys) == [(queue.key, "c")]
    clock.advance(20)
    assert set(await store.claimable(keys)) == {(queue.key, "c"), (queue.key, ""), (other.key, "")}


async def test_a_version_moves_with_every_change_and_with_time(store, queue, clock):
    message = await queue.post_one()

    async def version():
        return (await store.versions([(queue.key, message.id)])).get(message.id)

    seen = [await version()]
    assert seen == [message.version]
    await queue.claim(ttl=10)
    seen.append(await version())
    clock.advance(10)
    seen.append(await version())
    await queue.remove(message)
    assert len(set(seen)) == 3
    assert await version() is None


async def test_a_large_group_of_changes_gives_each_message_its_own(store, queue):
    owners = [f"$owner.{number}" for number in range(40)]
    for owner in owners:
        await queue.post(owner, owner=owner, supersede_key=owner, retention=600)
    claims = await asyncio.gather(*(queue.claim() for _ in owners))
    assert sorted(message.owner for (message,) in claims) == sorted(owners)
    for claimed in claims:
        assert await store.held_by(queue.key, claimed[0].claim.id) == claimed
        assert await store.with_supersede_key("course", claimed[0].owner) == claimed
    await asyncio.gather(*(queue.succeed(message) for (message,) in claims[:20]))
    await asyncio.gather(*(queue.change(message, lifecycle.release) for (message,) in claims[20:]))
    rivals = [await store.with_supersede_key("course", message.owner) for (message,) in claims]
    assert list(map(len, rivals)) == [0] * 20 + [1] * 20
    assert bodies(await queue.claim(40)) == [message.owner for (message,) in claims[20:]]


@pytest.mark.parametrize("finished", [False, True])
async def test_a_scan_that_returns_what_a_rival_has_taken_does_not_take_it_again(
    store, queue, monkeypatch, finished
):
    await queue.post(*"ab", retention=60)
    (taken,) = await queue.claim()
    if finished:
        taken = await queue.succeed(taken)
    tables, late = store.pools.default.db.tables, [[taken]]
    scan = tables.ready
    monkeypatch.setattr(tables, "ready", lambda scans: late.pop() if late else scan(scans))

    assert bodies(await queue.claim()) == ["b"]
    assert not late
    assert await queue.get(taken) == taken
