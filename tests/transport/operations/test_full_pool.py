"""The room that the driver reports is a stand-in. Everything else is real."""

import pytest

from checkerq.storage.engine.space import Space
from checkerq.tenancy.attention import SURVEYED_EVERY
from tests.support import calls, pools, uploads
from tests.support.calls import ok

KEPT = 8 << 20


@pytest.fixture
def leave(api, monkeypatch):
    def leave(free, pool="default"):
        tables = api.node.store.pools.open[pool].db.tables
        monkeypatch.setattr(tables, "space", lambda: Space(free, 0, KEPT))

    return leave


def refused(reply):
    assert (reply.status_code, reply.headers.get("Retry-After")) == (503, "5"), reply.text
    assert "Storage is full" in reply.text


async def test_new_work_is_refused_while_stored_work_is_finished(api, leave):
    once = {"Idempotency-Key": "once"}
    first = ok(await uploads.upload(api, {}, once), 201)
    leave(KEPT // 2)
    refused(await uploads.upload(api, {}))
    refused(await uploads.upload(api, {"a.txt": b"x" * 100_000}))
    refused(await api.post("/v1.1/queues/jobs/messages", json={"messages": [{"body": 1}]}))
    assert await uploads.stored_bytes(api) < 100_000
    assert (await uploads.upload(api, {}, once)).json()["id"] == first["id"]

    (job,) = await calls.lease(api)
    held = {"lease": job["lease"]}
    assert (await api.patch(job["url"], json={**held, "seconds": 100})).is_success
    files = uploads.encoded({"log": b"x" * 100_000})
    result = {**held, "state": "SUCCESS", "result": "y" * 100_000, "result_files": files}
    ok(await api.patch(job["url"], json=result), 204)
    ok(await api.delete("/v1.1/queues/jobs"), 204)
    leave(2 * KEPT)
    ok(await uploads.upload(api, {"a.txt": b"x"}), 201)


async def test_large_results_leave_the_last_room_to_small_writes(api, leave):
    await calls.submit(api)
    leave(KEPT // 16)
    (job,) = await calls.lease(api)
    result = {"lease": job["lease"], "state": "SUCCESS", "result": "y"}
    refused(await api.patch(job["url"], json=result | {"result": "y" * 100_000}))
    refused(await api.patch(job["url"], json=result | {"result_files": {"log": "eA=="}}))
    ok(await api.patch(job["url"], json=result), 204)


async def test_health_and_metrics_say_full_and_ping_still_answers(api, leave, clock):
    for free, full in ((KEPT - 1, True), (KEPT, False)):
        leave(free)
        clock.advance(SURVEYED_EVERY + 1)
        assert ok(await api.get("/v1.1/health"))["default"].get("full", False) is full
        assert (
            f'checkerq_pool_full{{pool="default"}} {full:.1f}' in (await api.get("/metrics")).text
        )
        ok(await api.get("/v2/ping"), 204)


async def test_a_queue_is_not_moved_to_a_full_pool(api, leave, tmp_path):
    await calls.post(api, 1)
    await pools.add_pools(api, tmp_path, east=0)
    leave(KEPT // 2, "east")
    ok(await api.post(pools.move_path(), json={"pool": "east"}), 202)
    await pools.finish_moves(api)
    report = ok(await api.get(pools.move_path()))
    assert (report["pool"], "Storage is full" in report["error"]) == ("default", True)
