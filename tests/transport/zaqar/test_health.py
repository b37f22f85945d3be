import pytest

from checkerq.errors import Unavailable
from tests.support.calls import claim, ok, post, queue_names, refused
from tests.support.stores import sqlite_only

BALANCER = {"X-Forwarded-For": "192.0.2.7"}
OPERATIONS = {"create_queue", "post_messages", "list_messages", "claim_messages", "delete_queue"}


async def down(*_):
    raise Unavailable("Storage did not answer.")


async def only_pool(api):
    health = ok(await api.get("/v1.1/health"))
    del health["catalog_reachable"]
    (pool,) = health.values()
    return pool


@pytest.mark.parametrize("method", ["GET", "HEAD"])
@pytest.mark.parametrize(("headers", "status"), [(BALANCER, 204), ({}, 404)])
@sqlite_only
async def test_ping_answers_only_a_load_balancer(api, method, headers, status):
    api.headers.clear()
    assert (await api.request(method, "/v1.1/ping", headers=headers)).status_code == status


async def test_ping_fails_while_storage_is_down(api, monkeypatch):
    monkeypatch.setattr(api.node.store, "ping", down)
    refused(await api.get("/v1.1/ping", headers=BALANCER), 503)


async def test_health_times_real_operations(api):
    operations = (await only_pool(api))["operation_status"]
    assert operations.keys() >= OPERATIONS
    for status in operations.values():
        assert (status["succeeded"], status["ref"]) == (True, None)
        assert isinstance(status["seconds"], float)


async def test_health_counts_every_project_and_leaves_nothing_behind(api):
    await post(api, 1, 2)
    await claim(api, 1)
    api.headers["X-Project-Id"] = "other"
    await post(api, 3)
    for _ in range(2):
        assert (await only_pool(api))["message_volume"] == {"free": 2, "claimed": 1, "total": 3}
    assert await queue_names(api) == ["jobs"]


async def test_a_failed_operation_has_a_ref_that_is_in_the_log(api, monkeypatch, caplog):
    monkeypatch.setattr(api.node.store.pools.default, "claim", down)
    pool = await only_pool(api)
    failed = pool["operation_status"]["claim_messages"]
    assert failed["succeeded"] is False
    assert failed["ref"] in caplog.text
    assert (await only_pool(api))["message_volume"]["total"] == 0


async def test_health_reports_storage_that_is_down(api, monkeypatch):
    monkeypatch.setattr(api.node.store.pools.default.db, "read", down)
    assert ok(await api.get("/v1.1/health"))["catalog_reachable"] is False
    assert (await only_pool(api))["storage_reachable"] is False
