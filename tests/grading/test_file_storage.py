from checkerq.errors import Unavailable
from tests.support import calls
from tests.support.calls import DAY, ok, refused
from tests.support.pools import add_pools, finish_moves, move_path, pool_of
from tests.support.receiver import deliver, graded
from tests.support.uploads import downloaded, encoded, stored_bytes, upload

SIZE = 10_000
FILES = {"a": b"a" * SIZE, "b": b"b" * SIZE}


async def files_kept(api):
    return await stored_bytes(api) // SIZE


async def test_a_repeat_stores_nothing_more_and_must_bring_the_same_files(api):
    key = {"Idempotency-Key": "k"}
    first = ok(await upload(api, FILES, key), 201)
    assert await calls.submit(api, headers=key, files=encoded(FILES)) == first
    assert ok(await upload(api, dict(reversed(FILES.items())), key), 201) == first
    refused(await upload(api, FILES | {"b": bytes(SIZE)}, key), 409)
    assert await files_kept(api) == 2
    assert await downloaded(api, first["files"]) == FILES


async def test_a_refused_result_leaves_no_files(api):
    leased = await calls.leased(api, {"student": "", "problem": ""}, type="coderesponse")
    refused(await calls.succeed(api, leased, "unfit", result_files=encoded(FILES)), 400)
    refused(await calls.succeed(api, leased, lease="stale", result_files=encoded(FILES)), 409)
    assert await files_kept(api) == 0


async def test_files_count_towards_the_quota_but_never_cost_a_result(make_api, clock):
    api = await make_api({"quotas.bytes": 3 * SIZE})
    ok(await upload(api, FILES), 201)
    clock.advance(10)
    refused(await upload(api, FILES), 429, "bytes")
    (leased,) = await calls.lease(api)
    ok(await calls.succeed(api, leased, result_files=encoded(FILES)), 204)
    assert await files_kept(api) == 4


async def test_files_last_as_long_as_their_submission(api, clock):
    ok(await upload(api, FILES), 201)
    clock.advance(DAY)
    await api.node.store.sweep()
    (leased,) = await calls.lease(api)
    ok(await calls.succeed(api, leased, result_files=encoded({"log": bytes(SIZE)})), 204)
    clock.advance(7 * DAY - 1)
    await api.node.store.sweep()
    link = (await calls.read(api, leased))["files"][0]["url"]
    assert await files_kept(api) == 3

    clock.advance(1)
    refused(await api.get(link), 404)
    clock.advance(60)
    await api.node.store.sweep()
    assert await stored_bytes(api) == 0


async def test_the_files_of_a_submission_that_was_never_stored_are_swept(api, clock, monkeypatch):
    async def outage(*_):
        raise Unavailable("Storage is down.")

    monkeypatch.setattr(api.node.store, "post", outage)
    refused(await upload(api, FILES), 503)
    for seconds, kept in ((3599, 2), (1, 0)):
        clock.advance(seconds)
        await api.node.store.sweep()
        assert await files_kept(api) == kept


async def test_a_move_carries_files_and_pending_deliveries(api, receiver, clock, tmp_path):
    await add_pools(api, tmp_path, east=0)
    receiver.status = 500
    submission = await graded(api, files=encoded(FILES), callback=receiver.url)
    await deliver(api)
    for tries, pool in enumerate(["east", "default"], 2):
        ok(await api.post(move_path(), json={"pool": pool}), 202)
        await finish_moves(api)
        assert await pool_of(api) == pool
        clock.advance(60)
        await deliver(api)
        await api.node.store.sweep()
        assert len(receiver.received) == tries
        assert await downloaded(api, submission["files"]) == FILES
