import asyncio
import random
from collections import Counter

import pytest

from checkerq.errors import Invalid, Unavailable
from checkerq.storage.pooling.topology import Flavor
from tests.storage.pooling.steps import finish_moves, pool_of, stored
from tests.support.queue import TestQueue, bodies


async def place(store, clock, count, metadata=b"{}"):
    queues = [TestQueue(store, clock, f"{random.random()}") for _ in range(count)]
    await asyncio.gather(*(store.put_queue(queue.key, lambda _: metadata) for queue in queues))
    return Counter(await asyncio.gather(*map(pool_of, queues)))


async def test_queues_are_placed_by_weight(store, clock, add_pool):
    for name, weight in {"light": 1, "heavy": 3, "idle": 0}.items():
        await add_pool(name, weight)
    placed = await place(store, clock, 400)
    assert placed.keys() == {"light", "heavy"}
    assert 50 < placed["light"] < 155


async def test_the_default_pool_takes_queues_until_another_has_weight(queue, clock, add_pool):
    await add_pool("a")
    await queue.post("early")
    assert await pool_of(queue) == "default"
    await queue.store.registry.update_pool("a", None, 1, None)
    assert await place(queue.store, clock, 20) == {"a": 20}
    assert bodies(await queue.claim()) == ["early"]


async def test_a_flavor_picks_its_pool_though_that_has_no_weight(store, clock, add_pool):
    await add_pool("plain", 100)
    await add_pool("fast")
    await store.registry.edit_flavor("gold", lambda _: Flavor(("fast",)))
    assert await place(store, clock, 20, b'{"_flavor": "gold"}') == {"fast": 20}


@pytest.mark.parametrize("flavor", [b'"tin"', b"7", b"[]"])
async def test_an_unknown_flavor_makes_no_queue(store, queue, flavor):
    with pytest.raises(Invalid, match="must name a flavor"):
        await store.put_queue(queue.key, lambda _: b'{"_flavor": %s}' % flavor)
    assert await store.get_queue(queue.key) is None


async def test_a_new_flavor_moves_the_queue(store, queue, add_pool):
    await add_pool("fast")
    await store.registry.edit_flavor("gold", lambda _: Flavor(("fast",)))
    await queue.post("kept")
    await store.put_queue(queue.key, lambda _: b'{"_flavor": "gold"}')
    await finish_moves(store)
    assert (await pool_of(queue), bodies(await queue.page())) == ("fast", ["kept"])


@pytest.mark.parametrize("uris", ["sqlite", "mongodb"], indirect=True)
async def test_servers_that_race_to_create_a_queue_agree(uris, connect, new_uri, clock):
    stores = [connect(uris[0]) for _ in range(3)]
    for name in "ab":
        await stores[0].registry.put_pool(name, new_uri(), 1, {})
    for number in range(10):
        queues = [TestQueue(store, clock, f"q{number}") for store in stores]
        await asyncio.gather(*(queue.post(n) for n, queue in enumerate(queues)))
        for queue in queues:
            assert sorted(bodies(await queue.page())) == ["0", "1", "2"]
    assert sum(queues for queues, _ in (await stored(stores[0])).values()) == 10


@pytest.mark.parametrize("swept", [False, True])
async def test_a_server_follows_a_queue_that_was_made_again_elsewhere(nodes, add_pool, swept):
    stale, other, _ = nodes
    await stale.post("old")
    await add_pool("a", 1)
    await other.store.delete_queue(other.key)
    await other.post("new")
    while swept and await other.store.sweep():
        pass
    await stale.post("newer")
    assert bodies(await other.page()) == ["new", "newer"]


async def test_listings_merge_the_pools_in_order(store, clock, add_pool):
    await add_pool("a", 1)
    await add_pool("b", 1)
    assert len(await place(store, clock, 40)) == 2
    first = await store.list_queues("course", "", 25)
    rest = await store.list_queues("course", first[-1].key.name, 25)
    names = [queue.key.name for queue in first + rest]
    assert (len(names), names) == (40, sorted(set(names)))


async def test_a_queue_that_its_pool_has_lost_is_not_shown_as_empty(store, queue):
    await queue.post("lost")
    await store.pools.default.drop((await store.directory.get(queue.key)).spot.uid)
    with pytest.raises(Unavailable, match="missing from its pool"):
        await queue.page()
    await store.delete_queue(queue.key)
    assert bodies(await queue.post("afresh")) == ["afresh"]
