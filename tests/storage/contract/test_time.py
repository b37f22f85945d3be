"""Nothing here sweeps unless it says so: time must act at once without upkeep."""

import pytest
from msgspec.structs import replace

from checkerq.model import Delivery, Ending, Reason, Status, Volume
from checkerq.storage import lifecycle
from tests.support.queue import bodies

READS = {
    "claim": lambda queue, _: queue.claim(),
    "list": lambda queue, _: queue.page(Status.READY),
    "get": lambda queue, message: queue.store.get(queue.key, [message.id]),
    "claimable": lambda queue, _: queue.store.claimable([queue.key]),
}


@pytest.mark.parametrize("read", READS.values(), ids=READS)
async def test_an_expired_message_is_gone_at_once(queue, clock, read):
    message = await queue.post_one(ttl=60)
    clock.advance(60)
    assert await read(queue, message) == []


async def test_a_message_lives_until_its_last_moment(queue, clock):
    await queue.post("a", ttl=60)
    clock.advance(59.999)
    assert await queue.volume() == Volume(ready=1)
    clock.advance(0.002)
    assert await queue.volume() == Volume()


async def test_a_change_cannot_revive_an_expired_message(queue, clock):
    message = await queue.post_one(ttl=60)
    clock.advance(60)
    assert await queue.change(message, lambda *_: message) is None


async def test_a_lapsed_claim_frees_its_message_in_its_old_place_as_a_failure(store, queue, clock):
    await queue.post(*"ab")
    (first,) = await queue.claim(ttl=30)
    clock.advance(30)
    assert await store.held_by(queue.key, first.claim.id) == []
    lapsed = await queue.get(first)
    assert (lapsed.status, lapsed.failures, lapsed.claim) == (Status.READY, 1, first.claim)
    (second,) = await queue.claim()
    assert (second.id, second.failures) == (first.id, 1)
    assert second.claim.id != first.claim.id


async def test_a_delayed_message_appears_when_its_time_comes(queue, clock):
    await queue.post("later", visible_at=clock() + 10)
    assert await queue.claim() == []
    clock.advance(10)
    assert bodies(await queue.claim()) == ["later"]


async def test_a_claim_gets_past_any_number_of_expired_messages(queue, clock):
    await queue.fill(700, ttl=60)
    await queue.post("alive")
    clock.advance(60)
    assert bodies(await queue.claim()) == ["alive"]


async def test_stats_see_any_number_of_lapsed_claims(queue, clock):
    await queue.fill(450)
    await queue.claim(450)
    clock.advance(60)
    assert await queue.volume() == Volume(ready=450)


async def test_too_many_failures_settle_a_message(queue, clock):
    message = await queue.post_one(max_failures=2, retention=600)
    await queue.claim(ttl=10, label="first")
    clock.advance(10)
    await queue.claim(ttl=10, label="second")
    clock.advance(15)
    assert await queue.claim() == []
    ended = await queue.get(message)
    assert (ended.status, ended.outcome.reason) == (Status.ABANDONED, Reason.ATTEMPTS)
    assert ended.outcome.at == clock() - 5
    assert [(a.label, a.ending) for a in ended.attempts] == [
        ("first", Ending.LAPSED),
        ("second", Ending.LAPSED),
    ]


async def test_a_retained_message_is_settled_by_age_and_then_removed(queue, clock):
    message = await queue.post_one(ttl=60, retention=100)
    clock.advance(159)
    assert (await queue.get(message)).outcome.reason is Reason.AGE
    clock.advance(1)
    assert await queue.get(message) is None


async def test_settling_ends_the_claim_and_schedules_the_delivery_in_one_write(store, queue, clock):
    await queue.post("a", retention=100, deliveries=(Delivery("callback", "there", "there"),))
    (claimed,) = await queue.claim()
    assert lifecycle.deliver_at(claimed) is None
    settled = await queue.succeed(claimed, b"result")
    assert settled.version == claimed.version + 1
    assert (settled.outcome.body, lifecycle.deliver_at(settled)) == (b"result", clock())
    assert await store.held_by(queue.key, claimed.claim.id) == []
    clock.advance(10_000)
    assert await queue.claim() == []
    assert await queue.get(claimed) == settled, "kept until its producer has been told"


async def test_sweeping_finishes_and_spares_the_living(store, queue, clock):
    await queue.fill(450, ttl=60)
    await queue.post("alive")
    clock.advance(60)
    while await store.sweep():
        pass
    clock.advance(-60)  # What had only been hidden would show again.
    assert bodies(await queue.page()) == ["alive"]


async def test_no_renewal_takes_a_claim_past_its_deadline(queue, clock):
    def renew(message, now):
        return lifecycle.renew(message, now, replace(message.claim, expires_at=now + 600))

    await queue.post("renewed", "left alone", retention=60)
    renewed, _ = await queue.claim(2, ttl=5, max_run=30)
    await queue.change(renewed, renew)
    clock.advance(29)
    assert bodies(await queue.page(Status.CLAIMED)) == ["renewed"]
    clock.advance(1)
    endings = [(m.attempts[0].ending, m.failures) for m in await queue.page(Status.READY)]
    assert endings == [(Ending.OVERRAN, 1), (Ending.LAPSED, 1)]
