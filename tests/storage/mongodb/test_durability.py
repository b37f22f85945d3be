import asyncio
import time

import pytest

from checkerq.errors import StorageFull, Unavailable
from checkerq.storage.engine import batching
from checkerq.storage.mongodb import abandoned, database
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


@pytest.mark.parametrize("nodes", [0, 1], ids=["lone", "replica set"])
@pytest.mark.usefixtures("long_deadlines")
async def test_no_write_is_acknowledged_while_the_journal_stands_still(
    start_mongod, connect, clock, monkeypatch, nodes
):
    cluster = start_mongod(nodes=nodes, flags=["--setParameter", "enableTestCommands=1"])
    if cluster.nodes[0].command("buildInfo")["versionArray"] < [6]:
        pytest.skip("this mongod cannot be made to hold up its journal")
    queue = TestQueue(connect(cluster.uri), clock)
    await queue.post("held", "ready", retention=60)
    (held,) = await queue.claim()

    command, point = cluster.nodes[0].command, "pauseJournalFlusherBeforeFlush"
    command({"configureFailPoint": point, "mode": "alwaysOn"})
    command({"waitForFailPoint": point, "timesEntered": 1, "maxTimeMS": 60_000})
    monkeypatch.setattr(batching, "DEADLINE", 1)
    writes = queue.post("new"), queue.claim(), queue.succeed(held)
    answers = await asyncio.gather(*writes, return_exceptions=True)
    command({"configureFailPoint": point, "mode": "off"})
    assert [type(answer) for answer in answers] == [Unavailable] * 3


@pytest.mark.parametrize("option", ["w=1", "journal=false"])
async def test_a_weaker_write_concern_is_reported(connect, store_uri, option):
    pool = connect(with_option(store_uri, option)).pools.default
    assert list(await pool.shortfalls()) == ["durable"]


@pytest.mark.slow
@pytest.mark.usefixtures("long_deadlines")
async def test_a_weak_write_concern_still_reads_its_own_writes(start_mongod, connect, clock):
    async def everyday_calls(queue):
        await queue.post("one", "two")
        (held,) = await queue.claim()
        assert bodies(await queue.store.held_by(queue.key, held.claim.id)) == ["one"]
        assert await queue.store.length(queue.key) == (await queue.volume()).claimed == 1
        await queue.remove(held)
        (left,) = await queue.page()
        assert (left.body, await queue.store.position(left)) == (b"two", 1)

    cluster = start_mongod(nodes=3)
    options = ("journal=false", "w=1", "w=1&journal=false&readConcernLevel=majority")
    unjournaled, *unreplicated = queues = [
        TestQueue(connect(with_option(cluster.uri, option)), clock, f"q{number}")
        for number, option in enumerate(options)
    ]
    for queue in queues:
        await queue.store.ping()
    await everyday_calls(unjournaled)
    # A locked secondary still votes, but takes no write, so the majority stays behind.
    for node in set(cluster.nodes) - {cluster.primary()}:
        node.command({"fsync": 1, "lock": True})
    for queue in unreplicated:
        await everyday_calls(queue)


@pytest.mark.usefixtures("long_deadlines")
async def test_a_large_group_of_changes_outlives_a_change_of_primary(start_mongod, connect, clock):
    cluster = start_mongod(flags=["--setParameter", "enableTestCommands=1"])
    queue = TestQueue(connect(with_option(cluster.uri, "heartbeatFrequencyMS=500")), clock)
    stepped_down = {"code": 189, "errmsg": "The primary stepped down."}
    names = [str(number) for number in range(20)]

    def fail_next(command, failure):
        data = {"failCommands": [command], **failure}
        point = {"configureFailPoint": "failCommand", "mode": {"times": 1}, "data": data}
        cluster.nodes[0].command(point)

    # With the last of these, the write is applied although it is reported to have failed.
    for failure in (
        {"errorCode": stepped_down["code"]},
        {"closeConnection": True},
        {"writeConcernError": stepped_down},
    ):
        await queue.post(*names)
        fail_next("update", failure)
        claimed = await queue.claim(20)
        assert bodies(claimed) == names
        assert await queue.store.held_by(queue.key, claimed[0].claim.id) == claimed
        fail_next("delete", failure)
        await asyncio.gather(*map(queue.remove, claimed))
        assert await queue.store.held_by(queue.key, claimed[0].claim.id) == []


@pytest.mark.usefixtures("long_deadlines")
async def test_a_slow_transaction_that_makes_progress_is_not_aborted(
    commands, store, clock, monkeypatch
):
    queues = [TestQueue(store, clock, f"q{number}") for number in range(10)]
    await asyncio.gather(*(queue.post("first", owner="ada") for queue in queues))
    tables, looks = store.pools.default.db.tables, []
    head_rank = tables.head_rank

    def over_a_slow_network(*arguments):
        time.sleep(0.02)
        looks.append(tables.upkeep())
        return head_rank(*arguments)

    monkeypatch.setattr(abandoned, "ABANDONED_AFTER", 0.01)
    monkeypatch.setattr(tables, "head_rank", over_a_slow_network)
    await asyncio.gather(*(queue.post("second", owner="bob") for queue in queues))
    assert len(looks) >= len(queues)
    assert not [command for command in commands if "killSessions" in command]


async def test_the_disk_is_measured_by_mongod(queue, monkeypatch):
    monkeypatch.setattr(database, "_SPACE_SECONDS", 0)
    await queue.post("fits")
    monkeypatch.setattr(database, "_KEPT_BYTES", 1 << 60)
    monkeypatch.setattr(database, "_KEPT_SHARE", 1)
    with pytest.raises(StorageFull):
        await queue.post("does not fit")


@pytest.mark.parametrize("level", ["local", "majority"])
async def test_a_dead_servers_transaction_does_not_lock_its_queue(connect, store_uri, clock, level):
    store = connect(with_option(store_uri, f"readConcernLevel={level}"))
    queue = TestQueue(store, clock)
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
