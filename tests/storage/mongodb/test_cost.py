"""Work is counted by MongoDB's profiler, which records the plan that each query really ran."""

import asyncio
from contextlib import contextmanager

import pytest

from checkerq.core.moves import MoveRunner
from checkerq.storage.engine.tables import ReadyScan
from tests.support.backlog import BACKLOGS, everyday_calls
from tests.support.queue import TestQueue, bodies

pytestmark = pytest.mark.usefixtures("long_deadlines")


@contextmanager
def profiled(db):
    operations = []
    db.system.profile.drop()
    db.command("profile", 2)
    try:
        yield operations
    finally:
        db.command("profile", 0)
    operations += db.system.profile.find({"planSummary": {"$exists": True}})
    assert operations
    for operation in operations:
        assert "COLLSCAN" not in operation["planSummary"], operation
        assert not operation.get("hasSortStage"), operation


def work(operations):
    return sum(o.get("keysExamined", 0) + o.get("docsExamined", 0) for o in operations)


@pytest.mark.parametrize("backlog", BACKLOGS)
async def test_a_backlog_adds_no_work(db, store, clock, backlog):
    costs = []
    for size in (100, 1000):
        queue = TestQueue(store, clock, f"queue-{size}")
        await BACKLOGS[backlog](queue, size)
        with profiled(db) as operations:
            await everyday_calls(queue)
        costs.append(work(operations))
    assert 0 < costs[1] <= costs[0] * 1.3


@pytest.mark.parametrize("owner", [None, "learner"])
@pytest.mark.parametrize("others", [0, 2], ids=["alone", "in a union"])
async def test_a_scan_from_a_cursor_reads_only_what_it_returns(db, store, queue, owner, others):
    posted = await queue.post(*range(500), owner=owner)
    await queue.post(*range(200), lane="gpu")
    uid = posted[0].queue_uid
    scans = [ReadyScan(uid, "gpu", 3), ReadyScan(uid, "", 3, posted[99])][:others]
    scans.append(ReadyScan(uid, "", 3, posted[249]))
    with profiled(db) as operations:
        found = await store.pools.default.db.read(lambda tables: tables.ready(scans))
    assert bodies(found[-3:]) == ["250", "251", "252"]
    assert len(operations) == 1
    assert len(found) <= work(operations) <= 4 * len(found)


async def test_watching_many_queues_reads_one_message_of_each(db, store, clock):
    queues = [TestQueue(store, clock, f"q{number}") for number in range(5)]
    await asyncio.gather(*(queue.fill(200) for queue in queues))
    with profiled(db) as operations:
        assert len(await store.claimable([queue.key for queue in queues])) == 5
    assert len(operations) <= 3
    assert work(operations) <= 10 * len(queues)


async def test_no_trip_has_more_than_forty_stages(commands, store, queue):
    def stages(pipeline):
        return sum(1 + stages(s.get("$unionWith", {}).get("pipeline", [])) for s in pipeline)

    lanes = [f"lane{number}" for number in range(25)]
    await store.post(queue.key, [queue.draft(lane, lane=lane) for lane in lanes])
    assert {lane for _, lane in await store.claimable([queue.key])} == set(lanes)
    assert sorted(bodies(await queue.claim(25, accepts=lambda _: True))) == sorted(lanes)
    assert max(stages(command.get("pipeline", [])) for command in commands) == 40


async def test_idle_queues_add_no_trip_and_busy_ones_no_work(db, store, clock):
    queues = [TestQueue(store, clock, f"q{number}") for number in range(35)]
    await asyncio.gather(*(queue.post("taken") for queue in queues))
    await asyncio.gather(*(queue.claim() for queue in queues))
    await queues[7].fill(500)
    with profiled(db) as operations:
        assert await store.claimable([queue.key for queue in queues]) == [(queues[7].key, "")]
    assert len(operations) <= 4
    assert work(operations) <= 10 * len(queues)


async def test_owners_ranks_take_one_seek_each(db, store, queue):
    for owner in "abc":
        last = (await queue.post(*range(200), owner=owner))[-1]
    owners = [(last.queue_uid, "", 0, owner) for owner in "abcd"]
    with profiled(db) as operations:
        ranks = await store.pools.default.db.read(lambda tables: tables.last_ranks(owners))
    assert ranks[2:] == [last.rank, None]
    assert work(operations) <= 4 * len(owners)


async def test_the_catalogue_is_read_by_index(db, store, queue, clock):
    others = [TestQueue(store, clock, f"q{number}") for number in range(100)]
    await asyncio.gather(*(other.post(0) for other in [queue, *others]))
    with profiled(db) as operations:
        assert await store.get_queue(queue.key)
        assert await store.find_queue("course", queue.key.ref)
        assert len(await store.list_queues("course", "q5", 3)) == 3
        assert not await MoveRunner(store, store.pools.default.db.clock).run_once()
        assert [p async for p in store.directory.on_pool("elsewhere")] == []
    assert work(operations) <= 20


async def test_usage_reads_only_its_own_project(db, store, queue, clock):
    await TestQueue(store, clock, project="other").fill(300)
    await queue.post(*range(3))
    with profiled(db) as operations:
        assert (await store.usage("course", True)).messages == 3
    assert work(operations) <= 30


async def test_concurrent_requests_share_round_trips(commands, queue):
    await queue.post("first")
    commands.clear()
    await asyncio.gather(*(queue.post(number) for number in range(100)))
    hands = await asyncio.gather(*(queue.claim() for _ in range(100)))
    await asyncio.gather(*(queue.remove(message) for (message,) in hands))
    assert 3 <= len(commands) <= 20
