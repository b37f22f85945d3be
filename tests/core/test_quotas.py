import asyncio

import pytest

from checkerq.core import quotas, usage
from checkerq.errors import OverQuota
from tests.support import calls
from tests.support.accounts import caller
from tests.support.calls import CHECKER_QUEUE, QUEUE, ok, refused
from tests.support.polls import park, woken
from tests.support.stores import sqlite_only

QUOTA = "/admin/v1/quota/default"


def other(api):
    return caller(api, {"X-Project-Id": "other"})


def posting(api, *contents, queue=QUEUE):
    return api.post(f"{queue}/messages", json={"messages": [{"body": c} for c in contents]})


def submitting(api, payload=1, queue=CHECKER_QUEUE):
    return api.post(f"{queue}/submission", json={"type": "essay", "payload": payload})


def over(reply, quota):
    status = 429 if reply.url.path.startswith("/checker") else 503
    error = refused(reply, status, "quota")
    assert (error["code"], error["quota"]) == ("over_quota", quota)
    assert int(reply.headers["Retry-After"]) >= 1


async def test_queues_are_limited_however_they_are_made(make_api):
    api = await make_api({"quotas.queues": 1})
    await calls.post(api, 1)
    over(await api.put("/v1.1/queues/more"), "queues")
    over(await posting(api, 1, queue="/v1.1/queues/more"), "queues")
    over(await submitting(api, queue="/checker/v1/queue/more"), "queues")
    ok(await api.put(QUEUE, json={"still": "editable"}), 204)
    await calls.post(other(api), 1)
    ok(await api.delete(QUEUE), 204)
    ok(await api.put("/v1.1/queues/more"), 201)


async def test_racing_to_make_queues_does_not_pass_the_quota(make_api):
    api = await make_api({"quotas.queues": 3})
    await asyncio.gather(*(api.put(f"/v1.1/queues/q{n}") for n in range(10)))
    assert 1 <= len(await calls.queue_names(api)) <= 3


async def test_racing_to_make_the_same_queue_counts_it_once(make_api):
    api = await make_api({"quotas.queues": 1})
    racers = [call for _ in range(4) for call in (api.put(QUEUE), submitting(api))]
    assert {reply.status_code for reply in await asyncio.gather(*racers)} <= {201, 204}


async def test_a_project_full_of_messages_can_drain_and_then_post(make_api):
    api = await make_api({"quotas.messages": 2})
    await calls.submit(api)
    over(await posting(api, 1, 2), "messages")
    await calls.submit(api, queue="/checker/v1/queue/more")
    await calls.post(other(api), 1, 2)
    (submission,) = await calls.lease(api)
    over(await submitting(api), "messages")
    ok(await calls.succeed(api, submission), 204)
    await calls.submit(api)


async def test_expired_messages_make_room(make_api, clock):
    api = await make_api({"quotas.messages": 1})
    await calls.post(api, 1, ttl=60)
    clock.advance(61)
    await calls.post(api, 2)


async def test_racing_posts_do_not_pass_the_quota(make_api):
    api = await make_api({"quotas.messages": 5})
    await asyncio.gather(*(posting(api, n) for n in range(20)))
    assert (await calls.stats(api))["total"] == 5


async def test_another_nodes_messages_count_once_they_are_measured(make_api, clock):
    here, there = [await make_api({"quotas.messages": 3}) for _ in range(2)]
    await calls.post(here, 1)
    await calls.post(there, 2, 3)
    clock.advance(usage.MEASURED_EVERY)
    over(await posting(here, 4), "messages")


async def test_bytes_are_limited_and_deleting_frees_them(make_api):
    api, big = await make_api({"quotas.bytes": 10_000}), "x" * 6000
    (path,) = await calls.post(api, big)
    over(await posting(api, big), "bytes")
    over(await submitting(api, big), "bytes")
    await calls.post(other(api), big)
    ok(await api.delete(path), 204)
    await calls.post(api, big)


async def test_a_result_is_never_refused_but_counts_while_it_is_kept(make_api, clock):
    api = await make_api({"quotas.bytes": 5000, "grading.retention": 60})
    ok(await calls.succeed(api, await calls.leased(api), "x" * 6000), 204)
    clock.advance(usage.MEASURED_EVERY)
    over(await submitting(api), "bytes")
    clock.advance(60)
    await calls.submit(api)


@sqlite_only
async def test_requests_get_a_seconds_burst_and_then_a_steady_rate(make_api, clock):
    api = await make_api({"quotas.requests_per_second": 4})
    for _ in range(4):
        ok(await api.get(QUEUE))
    over(await api.get(CHECKER_QUEUE), "requests_per_second")
    ok(await other(api).get(QUEUE))
    clock.advance(0.25)
    ok(await api.get(QUEUE))
    over(await api.get(QUEUE), "requests_per_second")


@sqlite_only
async def test_a_rate_of_zero_suspends_a_project_but_not_its_operator(make_api):
    api = await make_api({"quotas.requests_per_second": 0})
    over(await api.get(QUEUE), "requests_per_second")
    ok(await api.patch(QUOTA, json={"requests_per_second": -1}), 204)
    ok(await api.get(QUEUE))


@sqlite_only
async def test_only_polls_that_would_park_are_limited(make_api):
    api = await make_api({"quotas.long_polls": 1})
    submission = await calls.leased(api)
    neighbour = other(api)
    neighbour.node = api.node
    theirs = await park(neighbour, calls.lease(neighbour, wait=60))
    ours = await park(api, calls.lease(api, wait=60))
    over(await api.post(f"{CHECKER_QUEUE}/lease?wait=60"), "long_polls")
    over(await api.post(f"{QUEUE}/claims?wait=60"), "long_polls")
    over(await api.get(submission["url"], params={"wait": 60}), "long_polls")
    await calls.submit(api, queue="/checker/v1/queue/more")
    assert await calls.lease(api, "/checker/v1/queue/more", wait=60)
    for client, poll in ((api, ours), (neighbour, theirs)):
        await calls.submit(client)
        assert await woken(poll)
    assert await calls.lease(api, wait=0.01) == []


@sqlite_only
async def test_subscriptions_are_limited(make_api):
    limits = (await make_api({"quotas.subscriptions": 2})).node.core.quotas

    async def subscribe(existing):
        async with limits.one_more("p", "subscriptions", lambda _: asyncio.sleep(0, existing)):
            pass

    await subscribe(1)
    with pytest.raises(OverQuota, match="2 subscriptions"):
        await subscribe(2)


async def test_an_override_is_for_one_project_on_every_node(make_api, clock):
    here, there = [await make_api({"quotas.messages": 1}) for _ in range(2)]
    await calls.post(there, 1)
    ok(await here.patch(QUOTA, json={"messages": 5, "queues": 7}), 204)
    ok(await here.patch(QUOTA, json={"queues": None}), 204)
    clock.advance(quotas.CACHED_FOR)
    await calls.post(there, 2, 3)
    over(await posting(other(there), 1, 2), "messages")
    shown = ok(await here.get(QUOTA))
    assert (shown["overrides"], shown["limits"]["messages"]) == ({"messages": 5}, 5)
    assert (shown["used"]["queues"], shown["used"]["messages"]) == (1, 3)
    ok(await here.delete(QUOTA), 204)
    over(await posting(here, 4), "messages")


@sqlite_only
async def test_a_new_byte_quota_counts_what_is_already_stored(make_api, clock):
    api = await make_api({"quotas.messages": 10})
    await calls.post(api, "x" * 6000)
    ok(await api.patch(QUOTA, json={"bytes": 5000}), 204)
    clock.advance(usage.MEASURED_EVERY)
    over(await posting(api, 1), "bytes")


@sqlite_only
async def test_bad_overrides_are_refused(api):
    for changes in ({"mesages": 1}, {"messages": -2}, {"messages": "many"}, {"bytes": 1.5}):
        refused(await api.patch(QUOTA, json=changes), 400, *changes)
