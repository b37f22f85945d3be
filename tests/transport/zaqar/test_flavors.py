import pytest

from tests.support.calls import QUEUE, bodies, listed, ok, post, queue_names, refused
from tests.support.pools import FLAVORS, POOLS, add_pools, finish_moves, pool_of

GOLD = f"{FLAVORS}/gold"


@pytest.fixture
async def api(api, tmp_path):
    await add_pools(api, tmp_path, common=100, east=0, west=0)
    ok(await api.put(GOLD, json={"pool": "east"}), 201)
    return api


async def test_a_flavor_picks_the_pool_though_it_has_no_weight(api):
    ok(await api.put(QUEUE, json={"_flavor": "gold"}), 201)
    ok(await api.put("/v1.1/queues/plain"), 201)
    assert (await pool_of(api), await pool_of(api, "plain")) == ("east", "common")
    assert ok(await api.get(f"{POOLS}/east"))["flavor"] == "gold"


async def test_an_unknown_flavor_is_refused_with_the_known_ones(api):
    refused(await api.put(QUEUE, json={"_flavor": "tin"}), 400, "_flavor", "(gold)")
    refused(await api.put(QUEUE, json={"_flavor": ["gold"]}), 400, "_flavor")
    assert await queue_names(api) == []
    ok(await api.put(QUEUE, json={"note": 1}), 201)
    refused(await api.put(QUEUE, json={"_flavor": "tin"}), 400, "tin")
    assert ok(await api.get(QUEUE)) == {"note": 1}


async def test_changing_a_queues_flavor_moves_it(api):
    await post(api, 1, 2)
    before = await listed(api)
    ok(await api.put(QUEUE, json={"_flavor": "gold"}), 204)
    await finish_moves(api)
    assert (await pool_of(api), await listed(api)) == ("east", before)


async def test_changing_or_removing_a_flavor_leaves_its_queues_in_place(api):
    ok(await api.put(QUEUE, json={"_flavor": "gold"}), 201)
    await post(api, "kept")
    ok(await api.patch(GOLD, json={"pool": "west"}), 204)
    ok(await api.put("/v1.1/queues/fresh", json={"_flavor": "gold"}), 201)
    ok(await api.delete(GOLD), 204)
    ok(await api.put(QUEUE, json={"_flavor": "gold", "note": 1}), 204)
    await finish_moves(api)
    assert (await pool_of(api), await pool_of(api, "fresh")) == ("east", "west")
    assert bodies(await listed(api)) == ["kept"]


async def test_a_bad_flavor_is_refused_and_changes_nothing(api):
    before = ok(await api.get(f"{FLAVORS}?detailed=true"))
    for body, word in [
        ({}, "pool"),
        ({"pool_list": []}, "pool"),
        ({"pool": "north"}, "north"),
        ({"pool_list": ["west", "north"]}, "north"),
        ({"pool": "west", "pool_list": ["east"]}, "pool_list"),
        ({"pool": "west", "capabilities": "many"}, "capabilities"),
    ]:
        for method in ("PUT", "PATCH"):
            refused(await api.request(method, GOLD, json=body), 400, word)
    refused(await api.put(f"{FLAVORS}/a.b", json={"pool": "east"}), 400, "a.b")
    refused(await api.patch(f"{FLAVORS}/tin", json={"pool": "east"}), 404, "tin")
    assert ok(await api.get(f"{FLAVORS}?detailed=true")) == before
