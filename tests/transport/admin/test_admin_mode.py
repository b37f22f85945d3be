from tests.support.calls import QUEUE, ok, refused
from tests.support.pools import FLAVORS, POOLS, add_pools, drain_path, move_path, pool_of


async def test_without_admin_mode_the_routes_are_gone_and_pools_still_work(make_api, tmp_path):
    admin, public = await make_api(), await make_api({"admin_mode": False})
    await add_pools(admin, tmp_path, east=0)
    ok(await admin.put(f"{FLAVORS}/gold", json={"pool": "east"}), 201)
    ok(await public.put(QUEUE, json={"_flavor": "gold"}), 201)
    assert await pool_of(admin) == "east"

    zaqar = [POOLS, f"{POOLS}/east", FLAVORS, f"{FLAVORS}/gold", "/v1.1/health"]
    for path in (*zaqar, "/admin/v1", move_path(), drain_path("east")):
        ok(await admin.get(path))
        for method in ("GET", "PUT", "PATCH", "POST", "DELETE"):
            refused(await public.request(method, path), 404)
    ok(await public.get("/v1.1/ping", headers={"X-Forwarded-For": "192.0.2.7"}), 204)

    full, reduced = [set(ok(await api.get("/v1.1"))["resources"]) for api in (admin, public)]
    hidden = {"pools", "pool", "pool-delete", "flavors", "flavor", "health"}
    assert full - reduced == {f"rel/{rel}" for rel in hidden}
