"""Time in which the service was away does not count against a lease, a submission or a result."""

import pytest

from checkerq.config.settings import DAY
from checkerq.errors import Unavailable
from checkerq.storage.lifecycle import MAX_EXCUSES
from tests.support import calls
from tests.support.calls import CHECKER_QUEUE, ok, refused
from tests.support.receiver import deliver


@pytest.fixture
def check_in():
    async def check_in(*apis):
        for api in apis:
            await api.node.store.pools.default.uptime.check_in(str(id(api)), 0)

    return check_in


@pytest.fixture
def serve(clock, check_in):
    """Lets time pass while these servers are up."""

    async def serve(seconds, *apis):
        for _ in range(seconds):
            clock.advance(1)
            await check_in(*apis)

    return serve


@pytest.fixture
async def api(make_api, check_in):
    await check_in(api := await make_api())
    return api


async def beat(api, lease):
    body = {"checker": "c", "leases": [{"id": lease["id"], "lease": lease["lease"]}]}
    return [loss["code"] for loss in ok(await api.post("/checker/v1/heartbeat", json=body))["lost"]]


async def state(api, submission):
    found = await calls.read(api, submission)
    return found["state"], found["failures"]


@pytest.mark.parametrize("checked_in", [True, False], ids=["noticed", "not noticed yet"])
async def test_a_lease_outlasts_a_stop_of_the_server(api, clock, check_in, checked_in):
    await calls.submit(api)
    (lease,) = await calls.lease(api, heartbeat=4)
    clock.advance(5)
    await check_in(*[api] * checked_in)
    assert await calls.lease(api) == []
    ok(await calls.succeed(api, lease, lease=lease["lease"]), 204)
    assert await state(api, lease) == ("SUCCESS", 0)


async def test_the_time_of_an_outage_is_added_only_once(api, clock, check_in, serve):
    await calls.submit(api)
    (lease,) = await calls.lease(api, seconds=10)
    clock.advance(30)
    await check_in(api)
    await serve(9, api)
    assert await state(api, lease) == ("LEASED", 0)
    await serve(2, api)
    assert (await calls.read(api, lease))["state"] == "PENDING"


async def test_a_lapse_with_no_outage_counts(api, serve):
    await calls.submit(api)
    (lease,) = await calls.lease(api, heartbeat=4)
    await serve(5, api)
    assert await state(api, lease) == ("PENDING", 1)


async def test_a_lapse_while_one_server_was_away_is_not_counted(api, make_api, check_in, serve):
    await check_in(other := await make_api())
    await calls.submit(api)
    (lease,) = await calls.lease(api, heartbeat=4)
    await serve(5, other)
    assert await state(other, lease) == ("PENDING", 0)
    (second,) = await calls.lease(other, heartbeat=60)
    refused(await calls.succeed(other, lease, lease=lease["lease"]), 409)
    ok(await calls.succeed(other, second, lease=second["lease"]), 204)


async def test_a_claim_whose_caller_got_an_error_costs_nothing(api, serve, monkeypatch):
    submission, pool = await calls.submit(api), api.node.store.pools.default
    submit = pool._submit

    async def unconfirmed(job):
        await submit(job)
        raise Unavailable("No majority confirmed the write.")

    with monkeypatch.context() as patch:
        patch.setattr(pool, "_submit", unconfirmed)
        refused(await api.post(f"{CHECKER_QUEUE}/lease", json={"heartbeat": 4}), 503)
    assert await state(api, submission) == ("LEASED", 0)
    await serve(5, api)
    assert await state(api, submission) == ("PENDING", 0)


async def test_a_lease_that_is_never_acknowledged_is_excused_up_to_a_limit(make_api, clock):
    api, leases = await make_api(), 0
    submission = await calls.submit(api)
    while await calls.lease(api, heartbeat=4, acknowledge=True):
        leases += 1
        clock.advance(5)
    assert (leases, await state(api, submission)) == (MAX_EXCUSES + 3, ("EXPIRED", 3))


@pytest.mark.parametrize("call", ["heartbeat", "progress"])
async def test_an_acknowledged_lease_that_lapses_counts(make_api, clock, call):
    api = await make_api()
    await calls.submit(api)
    (lease,) = await calls.lease(api, heartbeat=4, acknowledge=True)
    if call == "heartbeat":
        await beat(api, lease)
    else:
        ok(await api.post(f"{lease['url']}/progress", json={"command": "STARTED"}), 204)
    clock.advance(5)
    assert await state(api, lease) == ("PENDING", 1)


@pytest.mark.parametrize(("taken_over", "lost"), [(False, []), (True, ["lease_lost"])])
async def test_a_checker_that_was_only_cut_off_costs_no_attempt(make_api, clock, taken_over, lost):
    api = await make_api()
    await calls.submit(api)
    (lease,) = await calls.lease(api, heartbeat=4)
    clock.advance(5)
    if taken_over:
        await calls.lease(api)
    assert [await beat(api, lease), await beat(api, lease)] == [lost, lost]
    assert await state(api, lease) == ("LEASED", 0)


async def test_a_long_shutdown_ends_nothing(api, clock, check_in, receiver):
    receiver.status = 503
    graded = await calls.leased(api, callback=receiver.url)
    kept = await calls.leased(api)
    for submission in (graded, kept):
        ok(await calls.succeed(api, submission), 204)
    await deliver(api)
    waiting = await calls.submit(api, "waiting")
    await calls.post(api, "plain")
    clock.advance(30 * DAY)
    await check_in(api)
    await api.node.store.sweep()
    await deliver(api)
    assert [await state(api, s) for s in (kept, waiting)] == [("SUCCESS", 0), ("PENDING", 0)]
    assert (await calls.read(api, graded))["deliveries"][0]["state"] == "pending"
    assert calls.bodies(await calls.listed(api)) == ["waiting", "plain"]


async def test_a_plain_message_expires_on_time_through_a_short_outage(api, clock, check_in):
    await calls.post(api, "plain", ttl=60)
    clock.advance(61)
    await check_in(api)
    assert await calls.listed(api) == []


async def test_a_pool_that_cannot_write_says_so_and_hands_out_nothing(api, check_in, monkeypatch):
    submission, db = await calls.submit(api), api.node.store.pools.default.db

    async def unconfirmed(*_):
        raise Unavailable("No majority confirmed the write.")

    with monkeypatch.context() as patch:
        patch.setattr(db, "write", unconfirmed)
        with pytest.raises(Unavailable):
            await check_in(api)
    refused(await api.post(f"{CHECKER_QUEUE}/lease"), 503)
    refused(await api.get("/v2/ping"), 503)
    assert "cannot write" in ok(await api.get("/v2/health"))["default"]["warnings"][0]
    assert 'checkerq_pool_up{pool="default"} 0.0' in (await api.get("/metrics")).text
    assert await state(api, submission) == ("PENDING", 0)
    await check_in(api)
    ok(await api.get("/v2/ping"), 204)
    assert len(await calls.lease(api)) == 1
