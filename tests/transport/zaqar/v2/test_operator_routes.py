from tests.support.calls import ok
from tests.support.pools import add_pools, pool_of
from tests.support.v2 import QUEUE


async def test_a_patched_pool_or_flavor_is_returned(api, tmp_path):
    await add_pools(api, tmp_path, east=0, west=0)
    ok(await api.put("/v2/flavors/gold", json={"pool_list": ["east"]}), 201)
    flavor = ok(await api.patch("/v2/flavors/gold", json={"pool_list": ["west"]}))
    assert flavor == ok(await api.get(flavor["href"]))
    assert (flavor["href"], flavor["pool_list"]) == ("/v2/flavors/gold", ["west"])
    assert flavor["capabilities"] == ["FIFO", "CLAIMS", "DURABILITY", "AOD", "HIGH_THROUGHPUT"]
    ok(await api.put(QUEUE, json={"_flavor": "gold"}), 201)
    assert await pool_of(api) == "west"

    pool = ok(await api.patch("/v2/pools/west", json={"weight": 7, "uri": None}))
    assert (pool["href"], pool["weight"], pool["flavor"]) == ("/v2/pools/west", 7, "gold")
    assert ok(await api.get("/v2/pools?detailed=true"))["pools"][1] == pool


async def test_ping_and_health_need_no_headers(api):
    api.headers.clear()
    ok(await api.get("/v2/ping"), 204)
    assert ok(await api.get("/v2/health"))["catalog_reachable"] is True
