import asyncio
import threading

import pytest
from msgspec.structs import replace

from checkerq.core.moves import MoveRunner
from checkerq.errors import Conflict, Invalid, NotFound, Unavailable
from checkerq.model import Entry, Status
from checkerq.storage.pooling.copying import Copier
from tests.storage.pooling.steps import entries_of, finish_moves, move, pool_of, stored
from tests.support.queue import TestQueue, bodies

PAIRS = ["sqlite-sqlite", "sqlite-mongodb", "mongodb-sqlite", "mongodb-mongodb"]


@pytest.fixture
async def pair(uris, connect, clock):
    """The queue through two servers. Its pool and the pool "b" have the drivers in `uris`."""
    queues = [TestQueue(connect(uris[0]), clock) for _ in range(2)]
    await queues[0].store.registry.put_pool("b", uris[1], 0, {})
    return queues


@pytest.fixture
def after_first_pass(monkeypatch):
    def arrange(action):
        run_pass, actions = Copier.run_pass, [action]

        async def watched(self):
            differed = await run_pass(self)
            if actions:
                await actions.pop()()
            return differed

        monkeypatch.setattr(Copier, "run_pass", watched)

    return arrange


@pytest.fixture
async def ready(queue, add_pool):
    await add_pool("b")
    await queue.post("kept")


async def everything(queue):
    return [replace(message, queue_uid=0) for message in await queue.page(*Status)]


@pytest.mark.parametrize("uris", PAIRS, indirect=True)
async def test_everything_about_a_queue_survives(pair, clock, instant_fences):
    mover, client = pair
    await client.post("settled", "held", retention=600)
    settled, held = await client.claim(2)
    await client.succeed(settled, b"42")
    keyed = await client.post_one("keyed", idempotency_key="k", supersede_key="s")
    await client.post("a1", "a2", owner="a")
    await client.post("urgent", priority=5)
    await client.post("gpu", lane="gpu")
    last = await client.post_one("delayed", visible_at=clock() + 30)
    note = await (await entries_of(client)).edit("note", "n", lambda _: Entry("note", "n", b"x"))
    before = await everything(client)

    await move(mover, "b")

    assert await everything(client) == before
    assert await stored(mover.store) == {"default": (0, 0), "b": (1, len(before))}
    assert [m.id for m in await client.store.held_by(client.key, held.claim.id)] == [held.id]
    assert (await client.get(settled)).outcome.body == b"42"
    assert (await client.post_one("again", idempotency_key="k")).id == keyed.id
    assert bodies(await client.store.with_supersede_key("course", "s")) == ["keyed"]
    assert replace(await (await entries_of(client)).get("note", "n"), scope=note.scope) == note
    await client.post("b1", owner="b")
    assert bodies(await client.page(after=last.sequence)) == ["b1"]
    served = [body for body in bodies(await client.claim(9)) if body != "b1"]
    assert served == ["urgent", "keyed", "a1", "a2"]
    clock.advance(60)
    assert sorted(bodies(await client.claim(9))) == sorted([*served, "b1", "held", "delayed"])


@pytest.mark.parametrize("uris", PAIRS[1:3], indirect=True)
async def test_changes_made_during_the_copy_arrive(pair, after_first_pass, instant_fences):
    mover, client = pair
    await client.post("claimed later", "untouched")
    keyed = await client.post_one("removed later", idempotency_key="k")
    entries, expected = await entries_of(client), []
    for key in ("changed", "removed"):
        await entries.edit("note", key, lambda _, key=key: Entry("note", key, b"old"))

    async def work():
        await client.claim()
        await client.remove(keyed)
        await client.post("same key", idempotency_key="k")
        await entries.edit("note", "changed", lambda old: replace(old, value=b"new"))
        await entries.edit("note", "removed", lambda _: None)
        expected.extend(await everything(client))

    after_first_pass(work)
    await move(mover, "b")
    assert (await pool_of(client), await everything(client)) == ("b", expected)
    notes = await (await entries_of(client)).page("note", "", "", 9)
    assert [(note.key, note.value) for note in notes] == [("changed", b"new")]


@pytest.mark.parametrize("uris", ["mongodb-sqlite"], indirect=True)
async def test_a_write_that_lands_behind_the_fence_is_not_acknowledged(pair):
    mover, client = pair
    message = await client.post_one()
    started, moved = threading.Event(), threading.Event()

    def slow(old, now):
        started.set()
        moved.wait(30)
        return replace(old, notes=b"late")

    changing = asyncio.create_task(client.change(message, slow))
    await asyncio.to_thread(started.wait)
    await move(mover, "b")
    moved.set()
    with pytest.raises(Unavailable):
        await changing


async def test_a_cancelled_move_leaves_no_trace(store, queue, ready, after_first_pass):
    after_first_pass(lambda: store.mover.cancel(queue.key))
    await move(queue, "b")
    assert "cancelled" in (await store.directory.get(queue.key)).move_error
    assert bodies(await queue.claim()) == ["kept"]
    assert await stored(store) == {"default": (1, 1), "b": (0, 0)}


async def test_a_queue_deleted_during_its_move_stays_deleted(store, queue, ready, after_first_pass):
    async def make_again():
        await store.delete_queue(queue.key)
        await queue.post("afresh")

    after_first_pass(make_again)
    await move(queue, "b")
    assert bodies(await queue.page()) == ["afresh"]
    assert await stored(store) == {"default": (1, 1), "b": (0, 0)}


async def test_a_dead_target_ends_the_move_and_is_cleared_up_later(
    store, queue, ready, after_first_pass, clock
):
    tables = store.pools.open["b"].db.tables

    def refuse():
        raise Unavailable("The target is down.")

    async def die():
        tables.connection = refuse

    after_first_pass(die)
    await move(queue, "b")
    assert await store.registry.occupancy("default") == replace(
        await store.registry.occupancy("b"), queues=1, error="The target is down."
    )
    assert bodies(await queue.claim()) == ["kept"]
    del tables.connection
    clock.advance(60)
    await finish_moves(store)
    assert await stored(store) == {"default": (1, 1), "b": (0, 0)}


@pytest.mark.parametrize("change", ["removed", "pointed elsewhere", "disconnected"])
async def test_a_move_whose_target_changes_under_it_rolls_back(
    store, queue, ready, after_first_pass, new_uri, change
):
    async def interfere():
        old = store.pools.open["b"]
        if change == "removed":
            await store.registry.remove_pool("b")
        else:
            await store.registry.update_pool("b", new_uri(), None, None)
        if change == "disconnected":
            await old.db.close()

    after_first_pass(interfere)
    await asyncio.wait_for(move(queue, "b"), 15)
    assert (await pool_of(queue), bodies(await queue.claim())) == ("default", ["kept"])


async def test_a_stopping_server_leaves_its_move_to_another_at_once(
    connect, queue, ready, after_first_pass
):
    stopping, copying = connect(), asyncio.Event()

    async def hang():
        copying.set()
        await asyncio.Future()

    after_first_pass(hang)
    await stopping.mover.request(queue.key, "b")
    runner = MoveRunner(stopping, queue.clock)
    looking = asyncio.create_task(runner.run_once())
    await copying.wait()
    await runner.close()
    await looking
    await finish_moves(queue.store)
    assert await stored(queue.store) == {"default": (0, 0), "b": (1, 1)}


async def test_impossible_moves_are_refused(store, queue, ready, clock):
    with pytest.raises(NotFound):
        await store.mover.request(TestQueue(store, clock, "missing").key, "b")
    with pytest.raises(Invalid, match="no pool 'c'"):
        await store.mover.request(queue.key, "c")
    assert (await store.mover.request(queue.key, "default")).move is None
    await store.mover.request(queue.key, "b")
    with pytest.raises(Conflict, match="already moving"):
        await store.mover.request(queue.key, "default")


@pytest.mark.parametrize("uris", PAIRS[1:3], indirect=True)
async def test_large_content_arrives_and_is_copied_once(
    pair, after_first_pass, instant_fences, monkeypatch
):
    mover, client = pair
    body, result, read = b"b" * 50_000, b"r" * 60_000, []
    early = await client.get(await client.post_one(body, retention=600))
    tables = mover.store.pools.default.db.tables
    parts = tables.parts
    monkeypatch.setattr(tables, "parts", lambda tokens: read.extend(tokens) or parts(tokens))
    after_first_pass(lambda: client.succeed(early, result))
    await move(mover, "b")
    (whole,) = await client.store.load([await client.get(early)])
    assert (whole.body, whole.outcome.body, len(read)) == (body, result, 2)
    # A record that was read before the move still leads to its content.
    assert bodies(await client.store.load([early])) == [body.decode()]


@pytest.mark.parametrize("uris", PAIRS[1:3], indirect=True)
async def test_the_work_behind_the_fence_does_not_grow_with_the_queue(
    pair, clock, instant_fences, monkeypatch, after_first_pass
):
    source, calls = pair[0].store.pools.default, []
    read, set_fence = source.db.read, source.set_fence

    async def counted(*arguments, **options):
        found = await read(*arguments, **options)
        calls.append(len(found) if isinstance(found, list | dict) else 1)
        return found

    monkeypatch.setattr(source.db, "read", counted)
    monkeypatch.setattr(source, "set_fence", lambda *a: calls.clear() or set_fence(*a))
    costs = []
    for size in (10, 2000):
        queue = TestQueue(pair[0].store, clock, f"q{size}")
        await queue.fill(size)
        after_first_pass(queue.claim)
        await move(queue, "b")
        costs.append(sum(calls))
        assert (await queue.volume()).claimed == 1
    # The count also includes reads of the catalogue, whose number varies a little.
    assert 0 < costs[1] <= costs[0] + 10


async def test_a_cancelled_move_stops_its_change_log(store, queue, ready, after_first_pass):
    async def work_and_cancel():
        await queue.post("logged")
        await store.mover.cancel(queue.key)

    after_first_pass(work_and_cancel)
    await move(queue, "b")
    uid = (await queue.post_one("not logged")).queue_uid
    assert await store.pools.default.db.read(lambda tables: tables.entry_kinds(uid)) == []
