import itertools
from contextlib import suppress

import pytest

from checkerq.errors import BadSetting, Conflict, Unavailable
from checkerq.storage.engine.tables import UNFENCED
from checkerq.storage.pooling.handover import hand_over, require_serviceable
from checkerq.storage.pooling.topology import Flavor
from tests.storage.pooling.steps import Steps
from tests.support.queue import TestQueue, bodies


def home(store):
    return store.pools.default.db


def copy(old, new):
    return hand_over(home(old), home(new), "the-new-store")


async def populate(store, clock, uri):
    await store.registry.put_pool("a", uri, 1, {})
    await store.registry.edit_flavor("gold", lambda _: Flavor(("a",)))
    await TestQueue(store, clock).post("kept")


@pytest.fixture
async def successor(store, connect, clock, new_uri):
    await populate(store, clock, new_uri())
    return connect(new_uri())


@pytest.mark.parametrize("uris", ["sqlite-mongodb", "mongodb-sqlite"], indirect=True)
async def test_the_new_store_takes_over(uris, connect, clock, new_uri, instant_fences):
    old, new = map(connect, uris)
    await populate(old, clock, new_uri())
    # The pools and flavors, the queue, and the stamp of its project.
    assert await copy(old, new) == 3
    await require_serviceable(home(new))
    with pytest.raises(BadSetting, match="--store the-new-store"):
        await require_serviceable(home(old))
    assert await new.registry.topology() == await old.registry.topology()

    await TestQueue(old, clock).post("through an old server")
    assert bodies(await TestQueue(new, clock).page()) == ["kept", "through an old server"]
    with pytest.raises(Unavailable, match="catalogue has moved"):
        await TestQueue(old, clock, "another").post("refused")


async def test_an_old_server_does_not_reopen_a_queue_that_a_new_one_is_moving(
    store, queue, successor
):
    await copy(store, successor)
    spot = (await successor.directory.get(queue.key)).spot
    await (await successor.pools.pool(spot.pool)).set_fence(spot.uid, UNFENCED, 7)
    with pytest.raises(Unavailable, match="catalogue has moved"):
        await queue.post("would be lost")


@pytest.mark.slow
async def test_a_copy_interrupted_at_any_step_can_be_run_again(connect, clock, new_uri):
    for step in itertools.count():
        old, new = connect(new_uri()), connect(new_uri())
        await populate(old, clock, new_uri())
        steps = Steps([home(old), home(new)])
        steps.arm(step, "refuse")
        with suppress(Unavailable):
            await copy(old, new)
        if not steps.reached.is_set():
            break
        if await new.list_queues("course", "", 1):
            with pytest.raises(BadSetting, match="half copied"):
                await require_serviceable(home(new))
        await copy(old, new)
        await require_serviceable(home(new))
        assert list((await new.registry.topology()).flavors) == ["gold"]
        assert bodies(await TestQueue(new, clock).page()) == ["kept"]
        await old.close()
        await new.close()
    assert step > 10


async def test_a_queue_that_slips_in_before_the_seal_undoes_even_an_interrupted_copy(
    store, queue, connect, new_uri, monkeypatch
):
    new, copier = connect(new_uri()), connect()
    await copy(copier, new)
    # What a copy leaves if it dies just after sealing, when a queue has beaten the seal.
    with monkeypatch.context() as patch:
        patch.setattr(store.catalogue, "_why_read_only", lambda _: None)
        await queue.post("slipped in")
    with pytest.raises(Conflict, match="pool drain default"):
        await copy(copier, new)
    await require_serviceable(home(store))


async def test_the_default_pool_must_be_drained_first(store, queue, connect, new_uri):
    await queue.post("here")
    with pytest.raises(Conflict, match="pool drain default"):
        await copy(store, connect(new_uri()))
    await require_serviceable(home(store))


async def test_moves_must_have_ended(store, queue, successor):
    await store.mover.request(queue.key, "default")
    with pytest.raises(Conflict, match="still being moved"):
        await copy(store, successor)


async def test_a_catalogue_goes_to_one_unused_store(store, successor, connect, new_uri, clock):
    used = connect(new_uri())
    await TestQueue(used, clock).post("theirs")
    with pytest.raises(Conflict, match="already has a catalogue"):
        await copy(store, used)
    with pytest.raises(Conflict, match="one and the same"):
        await copy(store, connect())
    await copy(store, successor)
    with pytest.raises(Conflict, match="already moved"):
        await copy(store, connect(new_uri()))
