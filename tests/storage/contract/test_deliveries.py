import math

from msgspec.structs import replace

from checkerq.model import Delivery
from checkerq.storage import lifecycle
from tests.support.queue import TestQueue, bodies


def to(place):
    return {"retention": 60, "deliveries": (Delivery("callback", "target", place),)}


async def settled(queue, body, place="lms", **changes):
    def edit(message, now):
        return lifecycle.with_delivery(message, now, 0, replace(message.deliveries[0], **changes))

    message = await queue.succeed(await queue.post_one(body, **to(place)))
    return await queue.change(message, edit)


async def due(store, room=lambda *_: 10):
    return bodies(await store.due_deliveries(room))


async def test_a_delivery_is_due_from_settling_or_from_its_next_try(store, queue, clock):
    await queue.post("open", **to("lms"))
    await settled(queue, "later", due_at=clock() + 5)
    await settled(queue, "now")
    await settled(queue, "delivered", due_at=None, tries=1, delivered=True)
    await settled(queue, "failed", due_at=None, tries=1)
    assert await due(store) == ["now"]
    clock.advance(5)
    assert await due(store) == ["now", "later"]
    assert bodies(await store.undelivered("course", False, 10)) == ["now", "later"]
    assert bodies(await store.undelivered("course", True, 10)) == ["failed"]


async def test_each_destination_gives_its_earliest_up_to_its_room(store, queue, clock):
    for number in range(3):
        for place in ("a", "b", "full"):
            await settled(queue, f"{place}{number}", place)
        clock.advance(1)
    room = {("course", "a"): 2, ("course", "b"): 1, ("course", "full"): 0}
    assert sorted(await due(store, lambda *where: room[where])) == ["a0", "a1", "b0"]
    assert len(await store.undelivered("course", False, 4)) == 4


async def test_many_destinations_take_turns(store, queue, monkeypatch):
    monkeypatch.setattr("checkerq.storage.engine.outgoing._DESTINATIONS_AT_ONCE", 2)
    for place in "abc":
        await settled(queue, place, place)
    rounds = [await due(store) for _ in range(20)]
    assert {len(found) for found in rounds} == {2}
    assert set().union(*rounds) == set("abc")


async def test_a_project_sees_only_its_own_undelivered(store, queue, clock):
    for project in ("cours", "course", "course2"):
        await settled(TestQueue(store, clock, project=project), project)
    assert bodies(await store.undelivered("course", False, 10)) == ["course"]


async def test_a_deleted_queue_has_nothing_to_deliver(store, queue):
    await settled(queue, "gone")
    await store.delete_queue(queue.key)
    assert await due(store) == await store.undelivered("course", False, 10) == []


async def test_a_full_destination_does_not_hide_the_messages_other_ones(store, queue, clock):
    def put_off(message, now):
        later = replace(message.deliveries[1], due_at=now + 5)
        return lifecycle.with_delivery(message, now, 1, later)

    def room(project, place):
        return 0 if place == "stalled" else 10

    both = tuple(Delivery("callback", "target", place) for place in ("stalled", "healthy"))
    message = await queue.succeed(await queue.post_one("both", retention=60, deliveries=both))
    assert await due(store, room) == ["both"]
    await queue.change(message, put_off)
    assert await due(store, room) == []
    clock.advance(5)
    assert await due(store, room) == ["both"]
    await queue.remove(message)
    assert await store.pools.default.db.read(lambda t: t.destinations("", "z", math.inf)) == []


async def test_a_project_with_many_destinations_takes_no_turn_from_another(
    store, queue, clock, monkeypatch
):
    monkeypatch.setattr("checkerq.storage.engine.outgoing._DESTINATIONS_AT_ONCE", 2)
    for number in range(20):
        await settled(queue, "many", f"host-{number}")
    await settled(TestQueue(store, clock, project="other"), "one")
    for _ in range(10):
        assert sorted(await due(store)) == ["many", "one"]
