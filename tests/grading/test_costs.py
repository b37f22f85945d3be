"""A call costs what it sends and returns, and not what is stored beside it. Costs are in bytes."""

from functools import partial

import pytest
from pymongo import MongoClient

from checkerq.errors import Unavailable
from checkerq.storage.mongodb import database
from tests.support import calls
from tests.support.calls import CHECKER_QUEUE, QUEUE, ok, refused
from tests.support.pools import add_pools
from tests.support.receiver import deliver
from tests.support.traffic import Traffic

MB = 1_000_000
LARGE = "x" * (3 * MB)
"""Larger than SQLite's page cache, so that reading it always shows."""


@pytest.fixture
def traffic(monkeypatch):
    traffic = Traffic()
    monkeypatch.setattr(database, "MongoClient", partial(MongoClient, event_listeners=[traffic]))
    return traffic


@pytest.fixture
async def api(traffic, make_api):
    return await make_api()


async def test_calls_that_return_no_body_touch_none(api, traffic, receiver, clock):
    receiver.status = 503
    graded = await calls.leased(api, LARGE, callback=receiver.url)
    ok(await calls.succeed(api, graded, LARGE), 204)
    await deliver(api)
    held, waiting = await calls.leased(api, LARGE), await calls.submit(api, LARGE)
    store, beat = (
        api.node.store,
        {"checker": "c", "leases": [{k: held[k] for k in ("id", "lease")}]},
    )
    (record,) = await store.get(
        await store.find_queue("default", waiting["id"][:16]), [waiting["id"]]
    )

    async def lapse():
        clock.advance(600)
        assert await calls.length(api) == 2

    steps = {
        "progress": lambda: api.post(f"{held['url']}/progress", json={"command": "STARTED"}),
        "following": lambda: api.get(f"{held['url']}/progress"),
        "heartbeat": lambda: api.post("/checker/v1/heartbeat", json=beat),
        "listing": lambda: api.get(f"{CHECKER_QUEUE}/submission"),
        "length": lambda: api.get(CHECKER_QUEUE),
        "queue listing": lambda: api.get("/checker/v1/queue"),
        "checkers": lambda: api.get("/checker/v1/checker"),
        "stats": lambda: api.get(f"{QUEUE}/stats"),
        "usage": lambda: api.get("/admin/v1/quota/default"),
        "position": lambda: store.position(record),
        "pending deliveries": lambda: api.get("/checker/v1/delivery?state=pending"),
        "lapsing": lapse,
        "polling for deliveries": lambda: store.due_deliveries(lambda *_: 100),
        "sweeping": store.sweep,
        "cancelling": lambda: api.delete(waiting["url"]),
    }
    # SQLite copies its log into the file now and then, which would count against some step.
    await api.node.store.pools.default.db.read(_checkpoint)
    for name, step in steps.items():
        with traffic.counted() as cost:
            reply = await step()
        assert getattr(reply, "status_code", 200) < 300, name
        assert max(cost.read, cost.written) < MB // 4, (name, cost)


def _checkpoint(tables):
    if tables.single_writer:
        tables._rows("PRAGMA wal_checkpoint(TRUNCATE)")


async def test_a_call_reads_the_content_that_it_returns_and_no_other(api, traffic):
    submission = await calls.leased(api, LARGE)
    ok(await calls.succeed(api, submission, "small"), 204)
    await calls.leased(api, LARGE)
    with traffic.counted() as cost:
        assert (await calls.read(api, submission))["payload"] == LARGE
    # The reply also passes through a temporary file.
    assert len(LARGE) <= cost.read < 2.2 * len(LARGE)


async def test_progress_costs_the_same_for_the_last_event_as_for_an_early_one(api):
    held, sizes = await calls.leased(api), []
    events = [
        {"command": "TASK", "task_id": f"{n:0128}", "task_state": "FAILED"} for n in range(200)
    ]
    for event in events:
        ok(await api.post(f"{held['url']}/progress", json=event), 204)
        key = await api.node.store.find_queue("default", held["id"][:16])
        sizes.append(len((await api.node.store.get(key, [held["id"]]))[0].progress))
    assert max(sizes) == 32
    for after in (0, 31, 191, 192, 199, 200):
        page = ok(await api.get(f"{held['url']}/progress", params={"after": after}))
        assert page["events"] == events[after:]


async def test_a_lease_and_a_page_stop_at_a_budget_in_bytes(api):
    for _ in range(5):
        await calls.submit(api, LARGE)
    page = ok(await api.get(f"{QUEUE}/messages", params={"echo": "true"}))
    following = ok(await api.get(page["links"][0]["href"]))
    assert [calls.bodies(p["messages"]) for p in (page, following)] == [[LARGE] * 2] * 2
    assert calls.payloads(await calls.lease(api, count=5)) == [LARGE] * 2
    assert calls.payloads(await calls.lease(api, "/checker/v1/queue/*", count=5)) == [LARGE] * 2


@pytest.mark.parametrize("headers", [{}, calls.WANTS_MSGPACK])
async def test_messages_asked_for_by_id_all_arrive_however_large(api, headers):
    ids = [(await calls.submit(api, f"{n}{LARGE}"))["id"] for n in range(4)]
    found = ok(await api.get(f"{QUEUE}/messages", params={"ids": ",".join(ids)}, headers=headers))
    assert calls.bodies(found["messages"]) == [f"{n}{LARGE}" for n in range(4)]


async def test_large_callbacks_are_sent_a_few_at_a_time_and_delay_no_other_project(
    api, start_receiver
):
    stalled, healthy = await start_receiver(), await start_receiver()
    stalled.answering.clear()
    for _ in range(4):
        ok(await calls.succeed(api, await calls.leased(api, LARGE, callback=stalled.url)), 204)
    await api.node.outbox.dispatcher.poll()
    assert len(api.node.outbox.dispatcher.tasks) == 2
    api.headers["X-Project-Id"] = "other"
    ok(await calls.succeed(api, await calls.leased(api, callback=healthy.url)), 204)
    await healthy.has(1)
    stalled.answering.set()
    await deliver(api)
    assert stalled.values("payload") == [LARGE] * 4


async def test_a_slow_pool_makes_the_list_of_deliveries_unavailable(api, tmp_path, monkeypatch):
    await add_pools(api, tmp_path, east=1)
    await calls.submit(api)

    async def slow(*_, **__):
        raise Unavailable("Storage did not answer in time.")

    monkeypatch.setattr(api.node.store.pools.open["east"].db, "read", slow)
    refused(await api.get("/checker/v1/delivery"), 503, "did not answer")
    assert ok(await api.get("/checker/v1/delivery", headers={"X-Project-Id": "other"}))
