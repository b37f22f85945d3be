"""One lease across the queues that fit a pattern."""

import asyncio
from collections import Counter
from unittest import mock

import pytest

from checkerq.core.long_polls import Wait
from checkerq.grading.leases import LeaseRequest
from checkerq.model import QueueKey
from tests.support.accounts import ACCOUNTS, signed_in
from tests.support.calls import lease, length, ok, refused, submit, succeed
from tests.support.polls import park, woken
from tests.support.seeding import backlog_of, queue_at

ANY = queue_at("*")


async def sources(api, pattern=ANY, **terms):
    return [submission["queue"] for submission in await lease(api, pattern, **terms)]


async def test_a_star_stands_for_any_characters_and_nothing_else_is_special(api):
    names = ["cs101/a", "cs101/b/c", "cs1010", "submission.1.2", "submission.1", "[a]?", "ab"]
    for name in names:
        await submit(api, queue=queue_at(name.replace("?", "%3F")))
    for pattern, fitting in [
        ("cs101/*", names[:2]),
        ("submission.*.*", ["submission.1.2"]),
        ("[a]%3F*", ["[a]?"]),
        ("cs1010%2A", ["cs1010"]),
        ("none*", []),
    ]:
        assert await sources(api, queue_at(pattern), count=9) == fitting
    assert await sources(api, count=9) == ["ab", "submission.1"]


async def test_a_pattern_is_only_for_leasing_and_must_be_able_to_fit(api):
    refused(await api.post(f"{ANY}/submission", json={"type": "a", "payload": 1}), 400, "*")
    refused(await api.post(f"{queue_at('a//*')}/lease"), 400, "a//*")


async def test_another_projects_queues_never_fit(api):
    await submit(api, headers={"X-Project-Id": "other"})
    assert await sources(api) == []


async def test_queues_take_turns_whatever_their_size_or_priority(api):
    await backlog_of(api, "a").fill(50, priority=9)
    await backlog_of(api, "b").fill(2)
    await backlog_of(api, "c").fill(1)
    assert [(await sources(api))[0] for _ in range(7)] == list("abcabaa")


async def test_count_is_filled_in_turns_and_each_lease_has_its_queues_terms(api, clock):
    ok(await api.patch(queue_at("b"), json={"lease_seconds": 200}), 204)
    await backlog_of(api, "a").fill(3)
    await backlog_of(api, "b").fill(1)
    hand = await lease(api, ANY, count=3)
    terms = [(s["queue"], s["expires"] - clock.now) for s in hand]
    assert terms == [("a", 60), ("b", 200), ("a", 60)]
    for submission in hand:
        ok(await succeed(api, submission, lease=submission["lease"]), 204)
    assert await sources(api, count=3) == ["a"]


async def test_a_checker_that_fits_one_queue_does_not_make_others_skip_one(api):
    await backlog_of(api, "a").fill(20)
    for name in "bc":
        await backlog_of(api, name).fill(20, lane='{"env":"c"}')
    served = []
    for _ in range(4):
        served += await sources(api) + await sources(api, capabilities={"env": "c"})
    assert Counter(served) == {"a": 4, "b": 2, "c": 2}


async def test_a_paused_queue_is_passed_over(api):
    for name in "ab":
        await submit(api, queue=queue_at(name))
    await api.patch(queue_at("a"), json={"paused": True})
    assert await sources(api, count=2) == ["b"]


async def test_a_confined_account_gets_only_its_own_queues(make_api):
    api = await make_api(ACCOUNTS)
    member = await signed_in(api)
    for name in ("cs101/a", "cs102/a"):
        await submit(member, queue=queue_at(name))
    confined = await signed_in(api, "checker", queues=["cs102/*"])
    assert await sources(confined, queue_at("cs101/*")) == []
    assert await sources(confined, count=2) == ["cs102/a"]


async def test_a_queue_new_on_another_node_is_found_at_once_if_idle_and_soon_if_busy(
    make_api, clock
):
    one, other = await make_api(), await make_api()
    assert await sources(one) == []
    await backlog_of(other, "a").fill(5)
    assert await sources(one) == ["a"]
    await submit(other, queue=queue_at("b"))
    clock.advance(1)
    assert await sources(one) == ["b"]


@pytest.mark.parametrize("exists", [True, False], ids=["known queue", "new queue"])
async def test_a_long_poll_is_woken_from_another_node(make_api, clock, monkeypatch, exists):
    monkeypatch.setattr("checkerq.core.round_robin.RELIST_AFTER", 0.1)
    one, other = await make_api(), await make_api()
    if exists:
        await other.patch(queue_at("a"), json={})
    waiter = await park(one, sources(one, wait=60))
    await submit(other, queue=queue_at("a"))
    clock.advance(1)
    assert await woken(waiter) == ["a"]


async def test_a_long_poll_ends_empty_when_its_time_or_the_server_does(api):
    assert await woken(sources(api, wait=0.05)) == []
    waiter = await park(api, sources(api, wait=60))
    api.node.drain()
    assert await woken(waiter) == []


async def test_a_checker_that_hangs_up_halfway_through_its_count_keeps_nothing(api):
    await backlog_of(api).fill(3)
    hangup, claim = asyncio.Future(), api.node.store.claim

    async def hang_up_at_the_second(*arguments):
        if claims.call_count == 2:
            hangup.set_result(None)
        return await claim(*arguments)

    with mock.patch.object(api.node.store, "claim", side_effect=hang_up_at_the_second) as claims:
        request = LeaseRequest(account="", count=3)
        await api.node.grading.leases.lease(QueueKey("default", "*"), request, Wait(60, hangup))
    assert await length(api) == 3


@pytest.mark.usefixtures("long_deadlines")
async def test_checkers_on_two_nodes_never_share_a_submission(make_api):
    nodes = [await make_api(), await make_api()]
    for name in "abc":
        await backlog_of(nodes[0], name).fill(6)
    hands = await asyncio.gather(*(lease(node, ANY, count=3) for node in nodes * 3))
    assert len({submission["id"] for hand in hands for submission in hand}) == 18
