"""Health and ping when there are several pools."""

from checkerq.errors import Unavailable
from tests.support.calls import claim, ok, post, refused
from tests.support.pools import add_pools

BALANCER = {"X-Forwarded-For": "192.0.2.7"}


def take_down(api, monkeypatch, name):
    def connection():
        raise Unavailable("Storage did not answer.")

    monkeypatch.setattr(api.node.store.pools.open[name].db.tables, "connection", connection)


async def test_health_counts_each_pool_under_its_name(api, tmp_path):
    await post(api, 1, queue="/v1.1/queues/early")
    await add_pools(api, tmp_path, east=1, west=0, gone=0)
    ok(await api.delete("/v1.1/pools/gone"), 204)
    await post(api, 1, 2, 3)
    await claim(api, 1)
    health = ok(await api.get("/v1.1/health"))
    assert health.pop("catalog_reachable") is True
    assert {name: pool["message_volume"] for name, pool in health.items()} == {
        "default": {"free": 1, "claimed": 0, "total": 1},
        "east": {"free": 2, "claimed": 1, "total": 3},
        "west": {"free": 0, "claimed": 0, "total": 0},
    }


async def test_a_dead_pool_shows_in_health_and_not_in_ping(api, tmp_path, monkeypatch):
    await add_pools(api, tmp_path, east=1)
    take_down(api, monkeypatch, "east")
    health = ok(await api.get("/v1.1/health"))
    assert health["east"] == {"storage_reachable": False}
    assert health["catalog_reachable"] is health["default"]["storage_reachable"] is True
    ok(await api.get("/v1.1/ping", headers=BALANCER), 204)


async def test_ping_fails_only_when_the_catalogue_and_every_pool_do(api, tmp_path, monkeypatch):
    await add_pools(api, tmp_path, east=1)
    take_down(api, monkeypatch, "default")
    health = ok(await api.get("/v1.1/health"))
    assert (health["catalog_reachable"], health["east"]["storage_reachable"]) == (False, True)
    ok(await api.get("/v1.1/ping", headers=BALANCER), 204)
    take_down(api, monkeypatch, "east")
    refused(await api.get("/v1.1/ping", headers=BALANCER), 503)


async def test_a_drivers_own_fault_does_not_hide_the_other_pools(
    api, tmp_path, monkeypatch, caplog
):
    def broken(*_):
        raise RuntimeError("a fault in the driver")

    await add_pools(api, tmp_path, east=1, west=1)
    pools = api.node.store.pools.open
    monkeypatch.setattr(pools["east"].db.tables, "count", broken)
    monkeypatch.setattr(pools["west"].db.tables, "page", broken)
    health = ok(await api.get("/v1.1/health"))
    assert health["default"]["storage_reachable"] is True
    assert health["east"] == {"storage_reachable": False}
    assert health["west"]["operation_status"]["list_messages"]["ref"] in caplog.text
