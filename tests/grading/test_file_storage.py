import pytest

from checkerq.core import file_writer
from checkerq.core.blobs import Blobs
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

    monkeypatch.setattr(api.node.store, "post_attached", outage)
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


THREE = dict.fromkeys("abc", bytes(SIZE))


@pytest.fixture
def after_writes(monkeypatch):
    """Makes each file a write of its own, and runs one of the given steps after each."""
    steps, add = [], Blobs.add

    async def add_then_step(self, values, **options):
        await add(self, values, **options)
        if steps and (step := steps.pop(0)):
            await step()

    monkeypatch.setattr(file_writer, "_BATCH_CHUNKS", 1)
    monkeypatch.setattr(Blobs, "add", add_then_step)
    return steps


def time_passes(api, clock, seconds):
    async def step():
        clock.advance(seconds)
        await api.node.store.sweep()

    return step


async def test_storing_may_take_longer_than_orphans_are_kept(api, clock, after_writes):
    after_writes += [time_passes(api, clock, 2000)] * 3
    assert await downloaded(api, ok(await upload(api, THREE), 201)["files"]) == THREE


async def test_storing_that_stalls_for_as_long_gives_no_submission(api, clock, after_writes):
    after_writes += [time_passes(api, clock, 3600)]
    assert refused(await upload(api, THREE), 503, "again")["code"] == "files_lost"
    assert await calls.length(api) == 0


@pytest.mark.parametrize("made_again", [False, True])
@pytest.mark.parametrize("written", [1, 3])
async def test_deleting_the_queue_midway_gives_no_submission(
    api, after_writes, written, made_again
):
    async def delete():
        ok(await api.delete(calls.QUEUE), 204)
        if made_again:
            ok(await api.put(calls.QUEUE), 201)

    after_writes += [*[None] * (written - 1), delete]
    assert refused(await upload(api, THREE), 503)["code"] == "files_lost"
    assert (await calls.length(api), await stored_bytes(api)) == (0, 0)
    assert await calls.queue_names(api) == ["jobs"] * made_again


async def test_moving_the_queue_midway_loses_nothing(api, after_writes, tmp_path):
    async def move():
        ok(await api.post(move_path(), json={"pool": "east"}), 202)
        await finish_moves(api)

    await add_pools(api, tmp_path, east=0)
    after_writes.append(move)
    assert await downloaded(api, ok(await upload(api, THREE), 201)["files"]) == THREE
    assert await pool_of(api) == "east"


async def test_many_small_files_share_their_writes(api, monkeypatch):
    writes, add = [], Blobs.add
    monkeypatch.setattr(
        Blobs, "add", lambda *given, **named: writes.append(1) or add(*given, **named)
    )
    files = {f"src/{number}.java": b"%d" % number for number in range(1000)}
    listed = ok(await upload(api, files), 201)["files"]
    assert len(writes) == 4
    monkeypatch.delattr(type(api.node.store), "load")  # A download must not read the list.
    assert await downloaded(api, listed[::111]) == dict(list(files.items())[::111])
