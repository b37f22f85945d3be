"""Stores that the first release itself wrote, opened by today's code."""

import asyncio
import time
import uuid
from contextlib import ExitStack, closing
from urllib.parse import parse_qs

import httpx
import pytest
from pymongo import MongoClient

from checkerq.core import upgrade
from checkerq.model import QueueKey
from checkerq.storage import RecordScan, is_large
from tests.support import calls, lms, marks, released, uploads, v2
from tests.support.accounts import add, signed_in
from tests.support.calls import CHECKER_QUEUE, ok
from tests.support.clock import ManualClock
from tests.support.mongod import with_database
from tests.support.pools import POOLS, finish_moves, move_path, pool_of, sqlite_uri
from tests.support.receiver import deliver
from tests.support.server import Server, zaqar_headers

LARGE = "é" * 100_000
FILE = bytes(range(256)) * 5000
FAR = "/checker/v1/queue/far"


@pytest.fixture
def clock():
    return ManualClock(time.time())


@pytest.fixture(params=["sqlite", "mongodb"])
def store_uri(request, tmp_path):
    if request.param == "sqlite":
        yield sqlite_uri(tmp_path, "store")
        return
    uri = with_database(request.getfixturevalue("shared_mongod"), f"old_{uuid.uuid4().hex}")
    yield uri
    with MongoClient(uri) as client:
        client.drop_database(client.get_database())


@pytest.fixture
async def old(store_uri, tmp_path):
    """A client of a running server of that release."""
    env = {"PYTHONPATH": released.source(), "CHECKERQ_STORE": store_uri}
    server = Server([], tmp_path, env=env, command=released.COMMAND)
    with ExitStack() as stack:
        stack.enter_context(closing(server))
        options = {"base_url": server.url, "headers": zaqar_headers(), "trust_env": False}
        async with httpx.AsyncClient(timeout=60, **options) as client:
            client.server = server
            yield client


def comparable(document):
    """Without what depends on the moment or the address at which it was read."""
    kept = ("id", "state", "type", "owner", "payload", "result", "attempts", "expires", "failures")
    files = [
        (f["name"], f["sha256"]) for k in ("files", "result_files") for f in document.get(k, ())
    ]
    return {name: document.get(name) for name in kept} | {"files": files}


async def large_records(api, name):
    key, scan, found = QueueKey("default", name), RecordScan(), []
    while (records := await api.node.store.scan(key, scan)) is not None:
        found += [m.id for m in records if is_large(m) or len(m.notes) > 4096]
    return found


async def test_everything_opens_whole_before_and_after_the_upgrade(
    old, make_api, start_receiver, clock, tmp_path
):
    producer, site = await start_receiver(503), await start_receiver(503)
    graded = await calls.leased(old, LARGE, callback=producer.url, owner="ada")
    ok(await calls.succeed(old, graded, {"log": LARGE}), 204)
    await lms.submit(old, site.url, lms.answer(LARGE))
    reply = f'{{"correct": true, "score": 1, "msg": "<p>{LARGE}</p>"}}'
    await lms.put_result(old, await lms.pull(old), reply)
    await calls.submit(old, LARGE)
    (leased,) = await calls.lease(old, seconds=3600)
    events = [{"command": "TASK", "task_id": str(n), "task_state": "COMPLETED"} for n in range(40)]
    for event in events:
        ok(await old.post(f"{leased['url']}/progress", json=event), 204)
    with_file = ok(await uploads.upload(old, {"answer.bin": FILE}), 201)
    ok(await old.put(f"{POOLS}/b", json={"uri": sqlite_uri(tmp_path, "b"), "weight": 0}), 201)
    moving = await calls.submit(old, LARGE, FAR)
    listed = ok(await old.get(f"{CHECKER_QUEUE}/submission"))["submissions"]
    before = [ok(await old.get(summary["url"])) for summary in [*listed, moving]]
    ok(await old.post(move_path("far"), json={"pool": "b"}), 202)
    async with asyncio.timeout(60):
        while "The move hangs." not in old.server.output:
            await asyncio.sleep(0.02)
    old.server.kill()

    clock.now = time.time() + 120
    api = await make_api()

    async def check():
        for document in before:
            now = ok(await api.get(f"/checker/v1/submission/{document['id']}"))
            assert comparable(now) == comparable(document)
        assert (await api.get(with_file["files"][0]["url"])).content == FILE
        assert ok(await api.get(f"{leased['url']}/progress"))["events"] == events

    await finish_moves(api)
    assert await pool_of(api, "far") == "b"
    await check()
    assert len(await large_records(api, "jobs")) == 3
    assert "0 of 2 queues" in await upgrade.describe(api.node.store)
    while await api.node.upgrade.run_once():
        pass
    assert (await large_records(api, "jobs"), await upgrade.describe(api.node.store)) == ([], None)
    await check()

    ok(await calls.succeed(api, leased, lease=leased["lease"]), 204)
    for receiver in (producer, site):
        receiver.status = 204
        receiver.received.clear()
    await deliver(api)
    assert producer.values("result") == [{"log": LARGE}]
    assert parse_qs(site.received[0].body.decode())["xqueue_body"] == [reply]


async def test_an_upgrade_that_is_killed_goes_on_from_where_it_was(
    old, make_api, clock, monkeypatch
):
    for number in range(40):
        await calls.submit(old, f"{number}{LARGE[:5000]}")
    old.server.kill()
    monkeypatch.setattr(upgrade, "_SAVE_EVERY", 0)
    first, second = await make_api(), await make_api()
    await first.node.upgrade.run_once()
    assert "16 messages" in await upgrade.describe(second.node.store)

    async def die(*_):
        raise asyncio.CancelledError

    monkeypatch.setattr(first.node.store, "scan", die)
    with pytest.raises(asyncio.CancelledError):
        await first.node.upgrade.run_once()
    assert not await second.node.upgrade.run_once()
    clock.advance(upgrade.HOLD_SECONDS)
    await second.node.upgrade.run_once()
    assert "32 messages" in await upgrade.describe(second.node.store)
    while await second.node.upgrade.run_once():
        pass
    assert await large_records(second, "jobs") == []


async def test_an_old_server_that_is_still_running_refuses_and_damages_nothing(old, make_api):
    await calls.submit(old, "first")
    api = await make_api()
    large = await calls.submit(api, LARGE)
    path = f"/checker/v1/submission/{large['id']}"
    tries = [
        old.post(f"{CHECKER_QUEUE}/lease", json={"count": 5}),
        old.post(f"{CHECKER_QUEUE}/submission", json={"type": "t", "payload": "lost"}),
        old.post(f"{FAR}/submission", json={"type": "t", "payload": "lost"}),
        old.get(path),
        old.delete(path),
        old.delete("/v2/queues/jobs"),
        old.get("/v2/ping"),
    ]
    assert {reply.status_code for reply in await asyncio.gather(*tries)} <= {500, 503}
    assert calls.payloads(await calls.lease(api, count=5)) == ["first", LARGE]


async def test_its_subscriptions_and_signed_urls_outlive_any_account(old, make_api, receiver):
    await v2.subscribe(old, receiver.url)
    signed = ok(await old.post(f"{v2.QUEUE}/share", json={}))
    old.server.kill()
    api = await make_api({"auth": "accounts", "delivery.allow": "127.0.0.1"})
    admin = await signed_in(api, "admin", project="default")
    await add(api, "teacher", project="default")
    found = ok(await admin.get("/admin/v1/account/teacher"))
    assert [one["endpoint"] for one in found["unattributed"]] == [receiver.url]
    ok(await admin.delete("/admin/v1/account/teacher"), 204)
    await v2.post(admin, "news")
    await deliver(api)
    assert await v2.contents(v2.bearer_of(api, signed)) == receiver.values("body") == ["news"]


async def test_results_of_that_release_have_marks(old, make_api, clock):
    await marks.graded(old, "Zoe\u0308", {"score": 1, "log": LARGE})
    await marks.graded(old, "bob", 2)
    for score in (3, 4):
        await marks.regrade(old, owner="bob")
        await marks.grade_next(old, score)
    await marks.graded(old, "Zo\xeb", {"score": 5, "log": LARGE})
    old.server.kill()
    api = await make_api()
    listing = await api.get(f"{CHECKER_QUEUE}/submission", params={"owner": "Zo\xeb"})
    assert len(ok(listing)["submissions"]) == 2
    assert [(m["score"], m["submissions"]) for m in await marks.marks(api)] == [(5, 2), (4, 1)]

    # The results' retention ends before the upgrade has reached them.
    clock.advance(8 * calls.DAY)
    assert await marks.column(api) == {"Zo\xeb": 5, "bob": 4}
    while await api.node.upgrade.run_once():
        pass
    while await api.node.store.sweep():
        pass
    assert await uploads.stored_bytes(api) < 3000
    await calls.submit(api, owner="bob")
    found = await marks.marks(api, pick="best")
    assert [(m["owner"], m["score"], m["submissions"]) for m in found] == [
        ("Zo\xeb", 5, 2),
        ("bob", 4, 2),
    ]
