"""Long polls, through the routes that offer them."""

import asyncio
from unittest import mock

import pytest

from checkerq.core import ids, long_polls
from checkerq.errors import Unavailable
from checkerq.model import ClaimRequest, QueueKey
from tests.support import calls
from tests.support.calls import CHECKER_QUEUE, QUEUE, bodies, ok, payloads, refused
from tests.support.polls import park, woken


@pytest.fixture
def no_watcher(monkeypatch):
    """Leaves a write in the same process as the only way to wake a waiter."""
    monkeypatch.setattr(long_polls, "WATCH_INTERVAL", 3600)
    monkeypatch.setattr(long_polls, "_SHORTEST_INTERVAL", 3600)


def park_claim(api):
    return park(api, api.post(f"{QUEUE}/claims?wait=60&limit=1"))


def park_lease(api, **terms):
    return park(api, calls.lease(api, wait=60, **terms))


def park_get(api, submission):
    return park(api, api.get(f"{submission['url']}?wait=60"))


async def claimed(task):
    return bodies(ok(await woken(task), 201)["messages"])


@pytest.mark.parametrize("poll", [f"{QUEUE}/claims", f"{CHECKER_QUEUE}/lease"])
async def test_a_wait_that_runs_out_is_empty(api, poll):
    ok(await woken(api.post(f"{poll}?wait=0.05")), 204)


@pytest.mark.usefixtures("no_watcher")
async def test_a_local_write_in_either_protocol_wakes_the_other(api):
    waiter = await park_claim(api)
    await calls.submit(api, "submitted")
    assert await claimed(waiter) == ["submitted"]
    waiter = await park_lease(api)
    await calls.post(api, "posted")
    assert payloads(await woken(waiter)) == ["posted"]


@pytest.mark.usefixtures("no_watcher")
async def test_a_release_wakes_a_waiter(api):
    await calls.post(api, "x")
    url, _ = await calls.claim(api)
    waiter = await park_claim(api)
    await api.delete(url)
    assert await claimed(waiter) == ["x"]


@pytest.mark.usefixtures("no_watcher")
async def test_one_message_wakes_only_the_longest_waiter(api):
    first, *rest = [await park_claim(api) for _ in range(4)]
    with mock.patch.object(api.node.store, "claim", wraps=api.node.store.claim) as tries:
        await calls.post(api, "only")
        assert await claimed(first) == ["only"]
        assert tries.call_count == 1
    await calls.post(api, "a", "b", "c")
    assert sorted([await claimed(waiter) for waiter in rest]) == [["a"], ["b"], ["c"]]


@pytest.mark.usefixtures("no_watcher")
async def test_work_wakes_a_checker_that_can_run_it(api):
    plain = await park_lease(api)
    able = await park_lease(api, capabilities={"env": "c"})
    await calls.submit(api, "c", requires={"env": "c"})
    assert payloads(await woken(able)) == ["c"]
    await calls.submit(api, "anything")
    assert payloads(await woken(plain)) == ["anything"]


async def test_posts_on_another_node_wake_as_many_waiters(make_api):
    here, there = await make_api(), await make_api()
    waiters = [await park_claim(here) for _ in range(3)]
    await calls.post(there, "a", "b", "c")
    assert sorted([await claimed(waiter) for waiter in waiters]) == [["a"], ["b"], ["c"]]


async def test_a_lapsed_claim_wakes_a_waiter_whose_own_claim_starts_then(api, clock):
    await calls.post(api, "x")
    await calls.claim(api, ttl=60)
    waiter = await park_lease(api, seconds=10)
    clock.advance(60)
    (submission,) = await woken(waiter)
    assert (submission["payload"], submission["expires"]) == ("x", clock.now + 10)


async def test_the_end_of_a_back_off_wakes_a_waiter(api, clock):
    await calls.update(api, await calls.leased(api, "x"), state="PENDING", error="crashed")
    waiter = await park_lease(api)
    clock.advance(60)
    assert payloads(await woken(waiter)) == ["x"]


async def test_a_waiter_outlasts_a_short_outage(make_api, monkeypatch):
    here, there = await make_api(), await make_api()
    failed = asyncio.Event()

    async def down(_):
        failed.set()
        raise Unavailable("Storage did not answer.")

    with monkeypatch.context() as outage:
        outage.setattr(here.node.store, "claimable", down)
        waiter = await park_claim(here)
        await woken(failed.wait())
    await calls.post(there, "x")
    assert await claimed(waiter) == ["x"]


async def test_what_was_claimed_as_the_caller_hung_up_is_given_back(api):
    submission = await calls.submit(api)
    key, hangup = QueueKey("default", "jobs"), asyncio.Future()
    hangup.set_result(None)
    request = ClaimRequest(id=ids.claim_id(key), limit=1, ttl=60, grace=0)
    assert await api.node.core.claims.create(key, request, long_polls.Wait(60, hangup)) == []
    after = await calls.read(api, submission)
    assert (after["state"], after["failures"]) == ("PENDING", 0)


@pytest.mark.usefixtures("no_watcher")
async def test_everyone_following_a_submission_gets_its_result_and_not_its_lease(api):
    submission = await calls.submit(api)
    followers = [await park_get(api, submission) for _ in range(2)]
    await calls.lease(api)
    await calls.read(api, submission)
    await calls.succeed(api, submission, "A")
    for follower in followers:
        assert ok(await woken(follower))["result"] == "A"


async def test_a_result_on_another_node_wakes_a_follower(make_api):
    here, there = await make_api(), await make_api()
    submission = await calls.leased(there)
    follower = await park_get(here, submission)
    await calls.succeed(there, submission, "A")
    assert ok(await woken(follower))["result"] == "A"


async def test_expiry_wakes_a_follower(api, clock):
    follower = await park_get(api, await calls.submit(api))
    clock.advance(14 * calls.DAY)
    assert ok(await woken(follower))["reason"] == "age"


async def test_deleting_the_queue_wakes_a_follower(api):
    follower = await park_get(api, await calls.submit(api))
    await api.delete(QUEUE)
    reply = await woken(follower)
    refused(reply, 404)
    assert "Connection" not in reply.headers


async def test_a_follower_whose_wait_runs_out_gets_the_present_state(api):
    submission = await calls.submit(api)
    follower = await park(api, api.get(f"{submission['url']}?wait=0.05"))
    assert ok(await woken(follower))["position"] == 1


async def test_draining_ends_present_and_later_waits(api):
    submission = await calls.leased(api)
    claimer, follower = await park_claim(api), await park_get(api, submission)
    api.node.drain()
    ok(await woken(claimer), 204)
    assert ok(await woken(follower))["state"] == "LEASED"
    ok(await woken(api.post(f"{QUEUE}/claims?wait=60")), 204)


async def test_the_watcher_hurries_only_while_another_process_shares_the_store(make_api, clock):
    def pause(api, look=0.0001, topics=1):
        return long_polls.rest(look, topics, shared=api.node.core.store.is_shared)

    async def check_in(api, name):
        await api.node.core.store.pools.default.uptime.check_in(name, 0)

    first, second = await make_api(), await make_api()
    clock.advance(10)
    await check_in(first, "first")
    assert pause(first) == 0.05
    await check_in(second, "second")
    await check_in(first, "first")
    assert [pause(first), pause(first, look=1), pause(first, topics=1000)] == [0.01, 0.05, 0.5]
    clock.advance(10)
    await check_in(first, "first")
    assert pause(first) == 0.05
