"""What goes and what stays when a submission's retention ends."""

from tests.support import calls, uploads
from tests.support.calls import CHECKER_QUEUE, DAY, QUEUE, ok, refused
from tests.support.marks import column, configure, grade_next, graded, marks, regrade
from tests.support.pools import add_pools, finish_moves, move_path

LARGE = "x" * 100_000


async def sweep(api):
    for _ in range(3):
        while await api.node.store.sweep():
            pass


async def test_only_a_small_mark_outlives_a_submission(api, clock):
    sent = ok(await uploads.upload(api, {"a": LARGE.encode()}, owner="ada", payload=LARGE), 201)
    await grade_next(api, {"score": 3, "log": LARGE}, private={"log": LARGE})
    await graded(api, None, 1)
    before, finished = await marks(api), await calls.read(api, sent)
    assert finished["kept_until"] == clock() + 7 * DAY

    clock.advance(7 * DAY)
    refused(await api.get(sent["url"]), 404)
    await sweep(api)
    assert ok(await api.get(f"{CHECKER_QUEUE}/submission"))["submissions"] == []
    assert ok(await api.post(f"{CHECKER_QUEUE}/regrade", json={}))["count"] == 0
    assert await marks(api) == [before[0] | {"removed": True}]
    assert 0 < await uploads.stored_bytes(api) < 600

    clock.advance(393 * DAY - 1)
    assert await column(api) == {"ada": 3}
    clock.advance(1)
    assert (await marks(api), await uploads.stored_bytes(api)) == ([], 0)


async def test_marks_can_be_turned_off(make_api, clock):
    api = await make_api({"grading.mark_retention": 0})
    await graded(api, "ada", 3)
    clock.advance(7 * DAY)
    assert await marks(api) == []


async def test_a_regrade_keeps_its_time_after_its_originals_mark_has_gone(api, clock):
    await configure(api, mark_retention=10 * DAY)
    first = await graded(api, "ada", 1)
    clock.advance(6 * DAY)
    await regrade(api)
    await grade_next(api, 2)
    clock.advance(5 * DAY)
    assert [(m["score"], m["submitted"]) for m in await marks(api)] == [(2, first["enqueued"])]


async def test_raising_the_retention_saves_what_is_stored(api, clock, tmp_path):
    await configure(api, retention=DAY, mark_retention=2 * DAY)
    sent = ok(await uploads.upload(api, {"a": b"answer"}, owner="ada"), 201)
    await grade_next(api, 3)
    start = clock()
    clock.advance(DAY - 1)
    await configure(api, retention=None)
    assert (await calls.read(api, sent))["kept_until"] == start + 7 * DAY
    ok(await api.put(QUEUE, json={"_retention": 30 * DAY, "_mark_retention": 40 * DAY}), 204)
    await add_pools(api, tmp_path, other=0)
    ok(await api.post(move_path(), json={"pool": "other"}), 202)
    await finish_moves(api)

    clock.advance(29 * DAY)
    await sweep(api)
    kept = await calls.read(api, sent)
    assert await uploads.downloaded(api, kept["files"]) == {"a": b"answer"}
    clock.advance(1)
    refused(await api.get(sent["url"]), 404)
    await configure(api, mark_retention=50 * DAY)
    clock.advance(19 * DAY)
    assert await column(api) == {"ada": 3}


async def test_an_idempotency_key_is_free_again_when_only_the_mark_is_left(api, clock):
    key = {"Idempotency-Key": "once"}
    first = await graded(api, "ada", 3, headers=key)
    clock.advance(7 * DAY)
    second = await calls.submit(api, "other work", owner="ada", headers=key)
    assert (await calls.submit(api, "other work", owner="ada", headers=key))["id"] == second["id"]
    assert await column(api, "id") == {"ada": second["id"]}
    assert await column(api, "id", pick="best") == {"ada": first["id"]}


async def test_a_dry_run_counts_the_marks_that_a_regrade_cannot_change(api, clock):
    async def counts(**selection):
        found = ok(await api.post(f"{CHECKER_QUEUE}/regrade", json={"dry_run": True, **selection}))
        return found["count"], found.get("removed")

    gone = await graded(api, "ada", 1)
    await graded(api, "bob", 2)
    clock.advance(6 * DAY)
    await regrade(api, owner="bob")
    await grade_next(api, 3)
    clock.advance(2 * DAY)
    assert await counts() == (1, 1)
    assert await counts(ids=[gone["id"]]) == await counts(owner="ada") == (0, 1)
    assert await counts(owner="bob") == (1, None)
    assert await counts(states=["ERROR"]) == (0, None)
    assert ok(await api.post(f"{CHECKER_QUEUE}/regrade", json={"ids": [gone["id"]]}))["count"] == 0
