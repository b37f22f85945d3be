import sqlite3
from contextlib import closing

import pytest

from checkerq.errors import Conflict, Invalid
from checkerq.storage.pooling.registry import FORGET_AFTER, Occupancy
from checkerq.storage.pooling.topology import Flavor
from tests.storage.pooling.steps import finish_moves, pool_of
from tests.support.queue import TestQueue, bodies


@pytest.fixture
def registry(store):
    return store.registry


@pytest.fixture
async def occupied(add_pool, queue):
    """The pool "a", which holds the queue."""
    spec = await add_pool("a", 1)
    await queue.post("kept")
    return spec


async def test_a_pool_with_queues_is_removed_only_once_drained(registry, occupied, queue):
    with pytest.raises(Conflict, match="pool drain a"):
        await registry.remove_pool("a")
    assert await registry.drain("a", None) == Occupancy(1, 1)
    assert (await registry.topology()).pool("a").weight == 0
    await finish_moves(queue.store)
    await registry.remove_pool("a")
    assert (await registry.topology()).pools == {}
    assert bodies(await queue.page()) == ["kept"]


async def test_removing_by_force_forgets_the_queues(registry, occupied, queue):
    await registry.remove_pool("a", force=True)
    assert await queue.store.get_queue(queue.key) is None
    await queue.post("afresh")
    assert (await pool_of(queue), bodies(await queue.page())) == ("default", ["afresh"])


async def test_a_pool_that_backs_a_flavor_is_neither_removed_nor_drained(registry, add_pool):
    await add_pool("a")
    await registry.edit_flavor("gold", lambda _: Flavor(("a",)))
    for call in (registry.remove_pool("a", force=True), registry.drain("a", None)):
        with pytest.raises(Conflict, match="backs the flavor 'gold'"):
            await call


async def test_a_flavor_needs_a_registered_pool(registry):
    with pytest.raises(Invalid, match="no pool 'a'"):
        await registry.edit_flavor("gold", lambda _: Flavor(("a",)))


@pytest.mark.parametrize("to", [None, "default"])
async def test_draining_needs_somewhere_to_go(registry, to):
    with pytest.raises(Conflict, match="No other pool"):
        await registry.drain("default", to)


@pytest.mark.parametrize("reached", [False, True])
async def test_a_removed_pool_is_forgotten_unless_a_queue_reached_it(
    registry, add_pool, queue, clock, reached
):
    await add_pool("a", 1)
    if reached:
        await queue.post("late")
    await queue.store.pools.edit_topology(lambda t: t.without_pool("a", clock()))
    clock.advance(FORGET_AFTER)
    await registry.refresh()
    topology = await registry.topology()
    assert list(topology.specs) == list(topology.pools) == (["a"] if reached else [])


async def test_one_database_is_one_pool_however_it_is_spelt(registry, occupied):
    with pytest.raises(Conflict, match="already the pool 'a'"):
        await registry.put_pool("b", f"{occupied.uri}?synchronous=full", 1, {})


async def test_a_pool_with_queues_may_change_its_uri_but_not_its_database(
    registry, occupied, queue, new_uri
):
    with pytest.raises(Conflict, match="different database"):
        await registry.update_pool("a", new_uri(), None, None)
    spec = await registry.update_pool("a", f"{occupied.uri}?synchronous=normal", None, None)
    assert list(spec.shortfalls) == ["durable"]
    assert bodies(await queue.page()) == ["kept"]


async def test_a_pool_in_a_newer_format_holds_up_no_other(add_pool, connect, queue, clock):
    await queue.post("ready")
    spec = await add_pool("newer")
    with closing(sqlite3.connect(spec.uri.removeprefix("sqlite://"))) as db:
        db.execute("PRAGMA user_version = 99")
    restarted = TestQueue(connect(), clock)
    await restarted.store.registry.refresh()
    await restarted.store.ping()
    await restarted.store.sweep()
    assert await restarted.store.with_supersede_key("course", "key") == []
