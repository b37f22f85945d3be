import asyncio

import pytest

from checkerq.core import projects
from checkerq.core.blobs import Blobs
from checkerq.core.tasks import HOLD_SECONDS, RETRY_AFTER
from checkerq.errors import Unavailable
from checkerq.grading.notifier import MAX_FAILURES, REPEAT_AFTER
from checkerq.model import Outage, QueueKey, Suspensions
from checkerq.storage.outages import with_suspensions
from tests.support import calls, pools, uploads
from tests.support.accounts import ACCOUNTS, signed_in
from tests.support.calls import CHECKER_QUEUE, DAY, ok, refused
from tests.support.marks import configure
from tests.support.receiver import deliver, delivery_of, graded, notify
from tests.support.tenants import ADMIN, resume, run, shown, suspend, tenant

SHORT = {"grading.max_age": 1000, "grading.retention": 1000, "delivery.retry_for": 1000}
WORK = {"type": "essay", "payload": 1}


async def state(api, submission):
    reply = await api.get(submission["url"])
    return "gone" if reply.status_code == 404 else ok(reply)["state"]


@pytest.mark.parametrize("store_uri", ["sqlite"], indirect=True)
async def test_only_its_own_callers_are_refused_and_never_an_admin(make_api, clock):
    api, other_server = await make_api(ACCOUNTS), await make_api(ACCOUNTS)
    admin, member = await signed_in(api, "admin"), await signed_in(other_server, "member")
    neighbour = await signed_in(api, "member", project="other")
    await calls.submit(member)
    ok(await admin.put(f"{ADMIN}/suspension/course", json={"reason": "Unpaid."}), 204)
    clock.advance(projects.CACHED_FOR)
    error = refused(await member.post(f"{CHECKER_QUEUE}/submission", json=WORK), 403, "Unpaid.")
    assert error["code"] == "project_suspended"
    assert "suspended" in (await member.get("/xqueue/get_queuelen?queue_name=jobs")).text
    assert ok(await member.get("/checker/v1/project"))["state"] == "suspended"
    await calls.leased(neighbour)
    assert (await shown(admin, "course"))["reason"] == "Unpaid."
    assert await calls.length(admin) == 1
    ok(await admin.delete(f"{ADMIN}/suspension/course"), 204)
    clock.advance(projects.CACHED_FOR)
    await calls.submit(member)


async def test_nothing_ages_during_a_suspension_and_then_time_goes_on(make_api, clock):
    api = await make_api(SHORT)
    done, waiting = await graded(api), await calls.submit(api)
    aging = await calls.submit(tenant(api, "other"))
    clock.advance(900)
    await suspend(api)
    for _ in range(2):
        clock.advance(100 * DAY)
        await api.node.store.sweep()
        assert [await state(api, done), await state(api, waiting)] == ["SUCCESS", "PENDING"]
    assert await state(tenant(api, "other"), aging) == "gone"
    clock.advance(DAY)
    await resume(api)
    clock.advance(99)
    assert [await state(api, done), await state(api, waiting)] == ["SUCCESS", "PENDING"]
    clock.advance(2)
    assert [await state(api, done), await state(api, waiting)] == ["gone", "EXPIRED"]


async def test_files_that_belong_to_no_message_are_kept_too_but_no_others(make_api, clock):
    """A ReCodEx job's archive is such a file."""
    api = await make_api(SHORT)
    store, key = api.node.store, QueueKey("default", "jobs")
    made = ok(await uploads.upload(api, {"a": b"x" * 50_000}), 201)
    ok(await api.delete(made["url"]), 204)
    archive = Blobs.named(store, key, "archive")
    await archive.keep_until(clock.now + 2000)
    await archive.put("value", b"kept")

    async def after(seconds):
        clock.advance(seconds)
        for _ in range(2):
            await store.sweep()
        return await archive.get("value"), await uploads.stored_bytes(api) > 50_000

    await after(0)
    await suspend(api)
    assert await after(30 * DAY) == await after(DAY) == (b"kept", True)
    await resume(api)
    await after(1001)
    assert await after(998) == (b"kept", False)
    assert await after(61) == (None, False)


async def test_running_jobs_finish_and_no_others_are_handed_out(api, receiver, clock):
    running = await calls.leased(api, callback=receiver.url)
    orphan, waiting = await calls.leased(api), await calls.submit(api)
    await suspend(api)
    refused(await api.post(f"{CHECKER_QUEUE}/submission", json=WORK), 403, "suspended")
    assert "suspended" in (await api.post("/xqueue/submit/")).text
    assert (await calls.lease(api), await calls.claim(api)) == ([], (None, []))
    assert await calls.lease(api, "/checker/v1/queue/j*") == []
    assert (await calls.read(api, waiting))["waiting"]["reason"] == "suspended"
    clock.advance(30 * DAY)
    ok(await calls.succeed(api, running), 204)
    assert (await delivery_of(api, running))["state"] == "delivered"
    await resume(api)
    clock.advance(3600)
    again = await calls.lease(api, count=2)
    assert [(one["id"], one["failures"]) for one in again] == [
        (orphan["id"], 0),
        (waiting["id"], 0),
    ]


async def test_a_callback_is_not_given_up_during_a_suspension(make_api, receiver, clock):
    api, receiver.status = await make_api(SHORT), 500
    done = await graded(api, callback=receiver.url)
    await deliver(api)
    await suspend(api)
    receiver.answering.clear()
    clock.advance(30 * DAY)
    await api.node.outbox.dispatcher.poll()
    await receiver.has(2)
    clock.advance(1)
    receiver.status = 502
    receiver.answering.set()
    delivery = await delivery_of(api, done)
    assert (delivery["state"], "502" in delivery["error"]) == ("pending", True)
    await resume(api)
    clock.advance(900)
    receiver.status = 204
    assert (await delivery_of(api, done))["state"] == "delivered"


@pytest.mark.parametrize("store_uri", ["sqlite"], indirect=True)
async def test_subscriptions_get_nothing_and_outlast_it(api, start_receiver, clock):
    noticed, pushed = await start_receiver(), await start_receiver()
    ok(await api.post(f"{CHECKER_QUEUE}/subscription", json={"endpoint": noticed.url}), 201)
    await notify(api)
    pushing = {"endpoint": pushed.url, "push": {}}
    ok(await api.post(f"{CHECKER_QUEUE}/subscription", json=pushing), 201)
    waiting, noticed.status = await calls.submit(api), 500
    await suspend(api)
    await api.node.pusher.run_once()
    for _ in range(MAX_FAILURES + 1):
        clock.advance(REPEAT_AFTER)
        await notify(api)
    assert (len(noticed.received), pushed.received) == (1, [])
    assert "attempts" not in await calls.read(api, waiting)
    assert len(ok(await api.get(f"{CHECKER_QUEUE}/subscription"))["subscriptions"]) == 2
    await resume(api)
    await pushed.has(1)


async def test_it_reaches_every_pool_and_moves_with_a_queue(make_api, clock, tmp_path):
    api = await make_api(SHORT)
    here = await calls.submit(api)
    await pools.add_pools(api, tmp_path, far=100)
    there = await calls.submit(api, queue="/checker/v1/queue/other")
    await suspend(api)
    ok(await api.post(pools.move_path(), json={"pool": "far"}), 202)
    await pools.finish_moves(api)
    clock.advance(DAY)
    assert [await state(api, here), await state(api, there)] == ["PENDING"] * 2
    assert {await pools.pool_of(api), await pools.pool_of(api, "other")} == {"far"}


@pytest.mark.parametrize("store_uri", ["sqlite"], indirect=True)
async def test_a_queue_that_could_not_be_reached_is_tried_again(make_api, clock, monkeypatch):
    api = await make_api(SHORT)
    waiting = await calls.submit(api)

    async def down(*_):
        raise Unavailable("Down.")

    with monkeypatch.context() as patch:
        patch.setattr(api.node.store, "set_suspensions", down)
        await suspend(api)
    clock.advance(RETRY_AFTER)
    await run(api.node.tenancy.suspension)
    clock.advance(DAY)
    assert await state(api, waiting) == "PENDING"


async def test_a_late_write_cannot_suspend_a_queue_again(make_api, clock):
    api = await make_api(SHORT)
    waiting = await calls.submit(api)
    await suspend(api)
    old = (await api.node.core.projects.read("default")).suspensions
    await resume(api)
    await api.node.store.set_suspensions(QueueKey("default", "jobs"), old)
    clock.advance(1000 + HOLD_SECONDS)
    assert await state(api, waiting) == "EXPIRED"


@pytest.mark.parametrize("store_uri", ["sqlite"], indirect=True)
async def test_a_parked_lease_gets_work_when_the_project_is_resumed(api):
    await calls.submit(api)
    await suspend(api)
    parked = asyncio.create_task(calls.lease(api, wait=20))
    await resume(api)
    assert len(await parked) == 1


@pytest.mark.parametrize(
    ("outage", "expected"),
    [
        (Outage(12, 14, True), [(10, 20), (30, 50)]),
        (Outage(5, 35, True), [(5, 50)]),
        (Outage(22, 24, True), [(10, 20), (22, 24), (30, 50)]),
    ],
)
def test_an_outage_during_a_suspension_is_counted_once(outage, expected):
    times = Suspensions(since=30, past=(Outage(10, 20, True),))
    assert [(one.start, one.end) for one in with_suspensions([outage], times, 50)] == expected


async def test_the_deadlines_that_a_suspension_affects_are_listed(api, clock):
    async def close_in(queue, days):
        await configure(api, f"/checker/v1/queue/{queue}", closes=clock() + days * DAY)

    async def listed():
        return [(one["queue"], one["passed"]) for one in (await shown(api)).get("deadlines", [])]

    for queue, days in {"before": -1, "during": 2, "also": 3, "after": 9}.items():
        await close_in(queue, days)
    await calls.submit(api)
    assert await listed() == []
    await suspend(api)
    assert await listed() == [("during", False), ("also", False), ("after", False)]
    clock.advance(5 * DAY)
    await resume(api)
    clock.advance(5 * DAY)
    assert await listed() == [("during", True), ("also", True)]
    await close_in("during", 1)
    assert await listed() == [("also", True)]
    clock.advance(10 * DAY)
    assert await listed() == []
