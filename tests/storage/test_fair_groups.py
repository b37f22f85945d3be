"""What one project asks of the writer and the readers does not keep another waiting."""

import asyncio
import threading
from itertools import pairwise

import pytest

from checkerq import turns
from checkerq.errors import Conflict
from checkerq.storage.engine import batching, writer
from tests.support.queue import TestQueue


@pytest.fixture
def groups(monkeypatch):
    """The jobs of each attempt at a group of writes."""
    seen, attempt = [], writer.Writer._attempt
    monkeypatch.setattr(
        writer.Writer, "_attempt", lambda self, jobs: seen.append(list(jobs)) or attempt(self, jobs)
    )
    return seen


async def test_a_small_post_goes_ahead_of_another_projects_large_ones(store, queue, clock, groups):
    other = TestQueue(store, clock, project="other")
    await asyncio.gather(queue.post(0), other.post(0))
    groups.clear()
    await asyncio.gather(
        *(queue.post(bytes(batching.GROUP_BYTES)) for _ in range(4)), other.post(1)
    )
    projects = [[job.project for job in group] for group in groups]
    assert projects == [["course", "other"], ["course"], ["course"], ["course"]]


async def test_a_refused_edit_does_not_make_its_group_run_again(store, queue, groups):
    def refuse(entry):
        raise Conflict("No.")

    await queue.post(0)
    groups.clear()
    calls = [store.catalogue.edit("note", "n", refuse), *map(queue.post, range(100))]
    refused, *posted = await asyncio.gather(*calls, return_exceptions=True)
    assert (type(refused), {type(post) for post in posted}) == (Conflict, {list})
    assert sum(map(len, groups)) == 101
    assert len(groups) <= 2


async def test_writes_that_keep_arriving_share_a_group_for_a_limited_time(
    queue, groups, monkeypatch
):
    async def post_one_in_each_pass():
        groups.clear()
        posts = []
        for number in range(20):
            posts.append(asyncio.create_task(queue.post(number)))
            await asyncio.sleep(0)
        await asyncio.gather(*posts)
        return len(groups[0])

    # The short limit comes first, because the next group starts to gather as soon as one ends.
    monkeypatch.setattr(batching, "_GATHER_SECONDS", 0)
    await queue.post(0)
    assert await post_one_in_each_pass() < 20
    monkeypatch.setattr(batching, "_GATHER_SECONDS", 3600)
    assert await post_one_in_each_pass() == 20


@pytest.mark.parametrize("slow", [False, True])
async def test_one_project_cannot_take_every_reader(store, slow):
    db, stuck = store.pools.default.db, threading.Event()
    await store.ping()
    turns.project.set("greedy")
    reads = asyncio.gather(*(db.read(lambda _: stuck.wait(30), slow=slow) for _ in range(20)))
    await asyncio.sleep(0)
    turns.project.set("other")
    assert await db.read(lambda _: stuck.is_set(), slow=slow) is False
    stuck.set()
    await reads


async def test_one_project_has_only_a_few_reads_in_each_pass_of_the_loop(store, monkeypatch):
    monkeypatch.setattr("checkerq.storage.engine.right_of_way.FOR_READS", 30)
    db, begun, seen = store.pools.default.db, [], [0]
    reads = asyncio.gather(*(db.read(begun.append) for _ in range(60)))
    while not reads.done():
        await asyncio.sleep(0)
        seen.append(len(begun))
    assert seen[-1] == 60
    assert max(after - before for before, after in pairwise(seen)) <= 6
