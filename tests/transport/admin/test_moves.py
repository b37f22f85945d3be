import pytest

from checkerq.errors import Unavailable
from tests.support import calls
from tests.support.calls import bodies, claim, listed, ok, post, refused
from tests.support.pools import add_pools, drain_path, finish_moves, move_path, pool_of

MOVE = move_path()


@pytest.fixture
async def api(api, tmp_path):
    await add_pools(api, tmp_path, east=0, west=0)
    return api


async def test_a_move_keeps_ids_order_markers_and_claims(api):
    await post(api, 1, 2, 3)
    marker = ok(await api.get(f"{calls.QUEUE}/messages?echo=true&limit=2"))["links"][0]["href"]
    _, (held,) = await claim(api, 1)
    before = await listed(api, include_claimed="true")

    state = {"queue": "jobs", "pool": "default", "error": ""}
    moving = state | {"moving": {"to": "east", "copied": 0, "total": 0}}
    assert ok(await api.post(MOVE, json={"pool": "east"}), 202) == moving
    await finish_moves(api)
    assert ok(await api.get(MOVE)) == state | {"pool": "east", "moving": None}

    assert await listed(api, include_claimed="true") == before
    assert bodies(ok(await api.get(marker))["messages"]) == [3]
    ok(await api.delete(held["href"]), 204)
    assert bodies(await listed(api, include_claimed="true")) == [2, 3]


async def test_a_move_keeps_the_results_and_leases_of_any_queue_name(api):
    queue, move = "/checker/v1/queue/a%2Fb.c", move_path("a%2Fb.c")
    for payload in ("done", "held"):
        await calls.submit(api, payload, queue)
    (done,), (held,) = await calls.lease(api, queue), await calls.lease(api, queue)
    ok(await calls.succeed(api, done, "full marks"), 204)
    assert ok(await api.post(move, json={"pool": "east"}), 202)["queue"] == "a/b.c"
    await finish_moves(api)
    assert ok(await api.get(move))["pool"] == "east"
    assert (await calls.read(api, done))["result"] == "full marks"
    ok(await calls.succeed(api, held), 204)


async def test_a_move_must_be_cancelled_before_another_starts(api):
    await post(api, 1)
    for _ in range(2):
        ok(await api.post(MOVE, json={"pool": "east"}), 202)
    refused(await api.post(MOVE, json={"pool": "west"}), 409, "east")
    ok(await api.delete(MOVE), 204)
    await finish_moves(api)
    state = ok(await api.get(MOVE))
    assert (state["pool"], state["error"]) == ("default", "The move was cancelled.")
    assert ok(await api.post(MOVE, json={"pool": "west"}), 202)["error"] == ""


async def test_a_failed_move_says_why_and_leaves_the_queue_working(api, monkeypatch):
    def full(*_):
        raise Unavailable("The disk is full.")

    await post(api, 1)
    monkeypatch.setattr(api.node.store.pools.open["east"].db.tables, "insert", full)
    ok(await api.post(MOVE, json={"pool": "east"}), 202)
    await finish_moves(api)
    assert ok(await api.get(MOVE))["error"] == "The disk is full."
    left = ok(await api.get(drain_path("default")))
    assert left == {"queues": 1, "moving": 0, "error": "The disk is full."}
    await post(api, 2)
    assert bodies(await listed(api)) == [1, 2]


async def test_a_move_needs_a_pool_and_a_queue_of_this_project(api):
    await post(api, 1)
    refused(await api.post(MOVE, json={}), 400, "pool")
    refused(await api.post(MOVE, json={"pool": "north"}), 400, "north")
    api.headers["X-Project-Id"] = "other"
    for method in ("GET", "POST", "DELETE"):
        refused(await api.request(method, MOVE, json={"pool": "east"}), 404, "queue")


async def test_a_drain_takes_the_weight_and_moves_every_projects_queues(api):
    ok(await api.patch("/v1.1/pools/east", json={"weight": 5}), 204)
    for project in ("one", "two"):
        api.headers["X-Project-Id"] = project
        await post(api, project)
    ok(await api.patch("/v1.1/pools/west", json={"weight": 5}), 204)
    assert ok(await api.post(drain_path("east")), 202) == {"queues": 2, "moving": 2, "error": ""}
    await finish_moves(api)
    assert ok(await api.get(drain_path("east")))["queues"] == 0
    assert ok(await api.get("/v1.1/pools/east"))["weight"] == 0
    for project in ("one", "two"):
        api.headers["X-Project-Id"] = project
        assert (await pool_of(api), bodies(await listed(api))) == ("west", [project])


async def test_a_drain_that_cannot_work_is_refused(api):
    ok(await api.put("/v1.1/flavors/gold", json={"pool": "west"}), 201)
    refused(await api.post(drain_path("default")), 409, "weight")
    refused(await api.post(drain_path("east"), json={"to": "east"}), 409, "No other pool")
    refused(await api.post(drain_path("east"), json={"to": "north"}), 400, "north")
    refused(await api.post(drain_path("east"), json={"into": "west"}), 400, "into")
    refused(await api.post(drain_path("west")), 409, "gold")
    for method in ("GET", "POST"):
        refused(await api.request(method, drain_path("north")), 404, "north")
