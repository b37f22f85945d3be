import asyncio

import pytest

from checkerq.errors import Unavailable
from tests.support.queue import TestQueue, bodies

WRITES = {"insert", "update", "delete", "commitTransaction"}


def with_option(uri, option):
    return f"{uri}{'&' if '?' in uri else '?'}{option}"


async def test_every_write_waits_for_a_majority_and_the_journal(commands, store, queue):
    await queue.post("one")
    await queue.remove(*await queue.claim())
    await store.delete_queue(queue.key)
    writes = [(next(iter(command)), command) for command in commands if WRITES & command.keys()]
    assert {name for name, _ in writes} == WRITES
    for name, command in writes:
        if name == "commitTransaction" or "autocommit" not in command:
            assert command["writeConcern"] == {"w": "majority", "j": True}
    assert await store.pools.default.shortfalls() == {}


@pytest.mark.parametrize("option", ["w=1", "journal=false"])
async def test_a_weaker_write_concern_is_reported(connect, store_uri, option):
    pool = connect(with_option(store_uri, option)).pools.default
    assert list(await pool.shortfalls()) == ["durable"]


async def test_a_dead_servers_transaction_does_not_lock_its_queue(store, queue, connect):
    uid = (await queue.post_one("before")).queue_uid
    dead = connect()
    await dead.ping()
    db = dead.pools.default.db.tables._db.queues.database
    with db.client.start_session() as session:
        session.start_transaction()
        db.queues_v2.update_one({"_id": uid}, {"$inc": {"version": 1}}, session=session)
        # Well within the minute after which MongoDB would give up on it.
        async with asyncio.timeout(30):
            while True:
                posting = asyncio.create_task(queue.post("after", idempotency_key="k"))
                while not (await asyncio.wait([posting], timeout=0.1))[0]:
                    await store.sweep()
                if not isinstance(posting.exception(), Unavailable):
                    break
    assert bodies(await queue.page()) == ["before", "after"]


async def test_a_locked_queue_holds_up_no_other_in_its_group(store, queue, db, clock):
    others = [TestQueue(store, clock, f"q{number}") for number in range(9)]
    uid = (await queue.post_one("before")).queue_uid
    await asyncio.gather(*(other.post("before") for other in others))
    with db.client.start_session() as session:
        session.start_transaction()
        db.queues_v2.update_one({"_id": uid}, {"$inc": {"version": 1}}, session=session)
        locked = asyncio.create_task(queue.post("after"))
        await asyncio.gather(*(other.post("after") for other in others))
        assert not locked.done()
    await locked
    for each in (queue, *others):
        assert bodies(await each.page()) == ["before", "after"]
