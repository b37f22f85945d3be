"""Work is counted in SQLite's own instructions, so these tests do not depend on speed."""

import sqlite3

import pytest

from tests.support.backlog import BACKLOGS, everyday_calls
from tests.support.queue import TestQueue

pytestmark = pytest.mark.slow


@pytest.fixture
def steps(monkeypatch):
    counted, connect = [], sqlite3.connect

    def counting(*arguments, **options):
        db = connect(*arguments, **options)
        db.set_progress_handler(lambda: counted.append(None), 10)
        return db

    monkeypatch.setattr(sqlite3, "connect", counting)
    return counted


@pytest.mark.parametrize("backlog", BACKLOGS)
async def test_a_backlog_adds_no_work(steps, store, clock, backlog):
    costs = []
    for size in (100, 3000):
        queue = TestQueue(store, clock, f"queue-{size}")
        await BACKLOGS[backlog](queue, size)
        steps.clear()
        await everyday_calls(queue)
        costs.append(len(steps))
    assert 0 < costs[1] <= costs[0] * 1.3


async def test_usage_reads_only_its_own_project(steps, store, queue, clock):
    await queue.post(*range(30))
    costs = []
    for size in (1, 1000):
        await TestQueue(store, clock, project="other").fill(size)
        steps.clear()
        assert (await store.usage("course", True)).messages == 30
        costs.append(len(steps))
    assert 0 < costs[1] <= costs[0] * 1.3
