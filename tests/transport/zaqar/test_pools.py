import pytest

from tests.support.calls import (
    JSON,
    QUEUE,
    WANTS_MSGPACK,
    bodies,
    listed,
    ok,
    post,
    queue_names,
    refused,
)
from tests.support.pools import FLAVORS, POOLS, add_pools, pool_of, sqlite_uri, unreachable_uri

EAST = f"{POOLS}/east"


@pytest.fixture
def store_uri(tmp_path):
    return sqlite_uri(tmp_path, "store")


@pytest.fixture
def uri(tmp_path):
    return sqlite_uri(tmp_path, "east")


@pytest.mark.parametrize(("kind", "detail"), [("pools", "options"), ("flavors", "capabilities")])
async def test_next_links_walk_a_listing_in_order_and_keep_its_detail(api, tmp_path, kind, detail):
    for name in "dbeac":
        await add_pools(api, tmp_path, **{name: 1})
        ok(await api.put(f"{FLAVORS}/{name}", json={"pool": name}), 201)
    pages, links = [], [{"href": f"/v1.1/{kind}?limit=2&detailed=True"}]
    while links:
        page = ok(await api.get(links[0]["href"]))
        pages.append([found["name"] for found in page[kind] if detail in found])
        links = page["links"]
    assert pages == [["a", "b"], ["c", "d"], ["e"], []]
    refused(await api.get(f"/v1.1/{kind}?limit=0"), 400, "limit")


@pytest.mark.parametrize(
    ("fields", "word"),
    [
        ({"uri": "carrier://pigeon"}, "mongodb://, sqlite://"),
        ({"uri": "just words"}, "no scheme"),
        ({"uri": "sqlite://relative.db"}, "absolute path"),
        ({"uri": None}, "uri"),
        ({"weight": -1}, "weight"),
        ({"weight": "5"}, "weight"),
        ({"options": []}, "options"),
        ({"options": {"colour": "red"}}, "colour"),
        ({"options": {"synchronous": "never"}}, "full or normal"),
        ({"options": {"partitions": "many"}}, "partitions"),
        ({"flavor": "no spaces"}, "flavor"),
    ],
)
async def test_a_bad_pool_is_refused_and_not_registered(api, uri, fields, word):
    refused(await api.put(EAST, json={"uri": uri, "weight": 1, **fields}), 400, word)
    assert ok(await api.get(POOLS))["pools"] == []


@pytest.mark.parametrize(
    ("suffix", "options", "word"),
    [
        ("", {}, "refused"),
        ("&w=0", {}, "w=0"),
        ("&colour=red", {}, "Unknown option"),
        ("", {"colour": "red"}, "colour"),
        ("", {"database": "a.b"}, "name"),
    ],
)
async def test_a_mongodb_that_cannot_be_used_is_refused(api, suffix, options, word):
    pool = {"uri": unreachable_uri() + suffix, "weight": 1, "options": options}
    refused(await api.put(EAST, json=pool), 400, word)
    assert ok(await api.get(POOLS))["pools"] == []


@pytest.mark.parametrize("name", ["default", "catalog_reachable", "a.b", "x" * 65])
async def test_a_reserved_or_malformed_name_is_refused(api, uri, name):
    refused(await api.put(f"{POOLS}/{name}", json={"uri": uri, "weight": 1}), 400, name[:20])


@pytest.mark.parametrize(("method", "status"), [("GET", 404), ("PATCH", 404), ("DELETE", 400)])
async def test_calls_on_the_default_pool_say_what_it_is(api, method, status):
    refused(await api.request(method, f"{POOLS}/default", json={"weight": 1}), status, "--store")


async def test_an_option_too_large_for_messagepack_still_reads(api, uri):
    ok(await api.put(EAST, json={"uri": uri, "weight": 1, "options": {"partitions": 10**30}}), 201)
    pool = ok(await api.get(f"{EAST}?detailed=true", headers=WANTS_MSGPACK))
    assert pool["options"] == {"partitions": str(10**30)}


async def test_an_option_too_large_for_a_float_is_refused(api, uri):
    body = f'{{"uri": "{uri}", "weight": 1, "options": {{"partitions": 1e999}}}}'
    refused(await api.put(EAST, content=body, headers=JSON), 400)


async def test_a_refused_change_leaves_the_pool_as_it_was(api, tmp_path):
    await add_pools(api, tmp_path, east=5)
    before = ok(await api.get(EAST))
    refused(await api.patch(EAST, json={"weight": 9, "uri": unreachable_uri()}), 400)
    assert ok(await api.get(EAST)) == before
    refused(await api.patch(f"{POOLS}/west", json={"weight": 9}), 404, "west")


async def test_one_database_cannot_be_two_pools(api, tmp_path, uri):
    await add_pools(api, tmp_path, east=1)
    refused(await api.put(f"{POOLS}/west", json={"uri": uri, "weight": 1}), 409, "east")


async def test_a_pool_says_which_promise_it_cannot_keep(api, uri):
    ok(await api.put(EAST, json={"uri": f"{uri}?synchronous=normal", "weight": 1}), 201)
    pool = ok(await api.get(f"{EAST}?detailed=true"))
    assert pool["capabilities"] == {"durable": False, "atomic_batches": True}
    assert len(pool["warnings"]) == 1
    assert ok(await api.get("/v1.1/health"))["east"]["warnings"] == pool["warnings"]


async def test_the_default_pool_takes_queues_until_another_has_weight(api, tmp_path):
    await add_pools(api, tmp_path, east=0)
    await post(api, "early")
    ok(await api.patch(EAST, json={"weight": 1}), 204)
    await post(api, "late", queue="/v1.1/queues/fresh")
    assert (await pool_of(api), await pool_of(api, "fresh")) == ("default", "east")
    assert bodies(await listed(api)) == ["early"]
    assert await queue_names(api) == ["fresh", "jobs"]


async def test_a_pool_with_queues_cannot_be_deleted_or_pointed_elsewhere(api, tmp_path):
    await add_pools(api, tmp_path, east=1)
    await post(api, "kept")
    error = refused(await api.delete(EAST), 409, "checkerq pool drain east")
    assert error["code"] == "pool_not_empty"
    refused(await api.patch(EAST, json={"uri": sqlite_uri(tmp_path, "west")}), 409, "drain")
    assert bodies(await listed(api)) == ["kept"]
    ok(await api.delete(QUEUE), 204)
    ok(await api.delete(EAST), 204)


async def test_force_forgets_the_queues_of_that_pool_only(api, tmp_path):
    await post(api, "kept", queue="/v1.1/queues/elsewhere")
    await add_pools(api, tmp_path, east=1)
    await post(api, "lost")
    ok(await api.delete(f"{EAST}?force=true"), 204)
    assert await queue_names(api) == ["elsewhere"]
    await post(api, "afresh")
    assert (bodies(await listed(api)), await pool_of(api)) == (["afresh"], "default")


@pytest.mark.parametrize("query", ["", "?force=true"])
async def test_a_pool_that_backs_a_flavor_cannot_be_deleted(api, uri, query):
    ok(await api.put(EAST, json={"uri": uri, "weight": 1, "flavor": "gold"}), 201)
    assert refused(await api.delete(EAST + query), 409, "gold")["code"] == "pool_backs_flavor"
    ok(await api.delete(f"{FLAVORS}/gold"), 204)
    ok(await api.delete(EAST + query), 204)
