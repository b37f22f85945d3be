import asyncio
import itertools
from contextlib import closing
from unittest import mock

import pytest

from tests.support.mongod import Cluster
from tests.support.queue import TestQueue, bodies

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def store_uri(tmp_path_factory):
    with closing(Cluster(tmp_path_factory.mktemp("lone"), nodes=0)) as cluster:
        yield cluster.uri


async def test_a_lone_mongod_works_and_says_what_it_cannot_promise(connect, clock):
    queues = [TestQueue(connect(), clock) for _ in range(2)]
    await asyncio.gather(*(queues[n % 2].post(n) for n in range(20)))
    hands = await asyncio.gather(*(queue.claim(10) for queue in queues))
    rest = await queues[0].claim(20)
    assert sorted(map(int, bodies(hands[0] + hands[1] + rest))) == list(range(20))
    shortfalls = await queues[0].store.pools.default.shortfalls()
    assert list(shortfalls) == ["atomic_batches"]
    assert "replica set" in shortfalls["atomic_batches"]


async def test_a_post_that_loses_a_race_with_no_transaction_is_completed(connect, clock):
    queue = TestQueue(connect(), clock, "raced")
    await queue.post("winner", idempotency_key="k")
    tables = queue.store.pools.default.db.tables
    # As if the winner had landed just after this server looked for the key.
    with mock.patch.object(tables, "by_idempotency_key", wraps=tables.by_idempotency_key) as look:
        look.side_effect = itertools.chain([[]], itertools.repeat(mock.DEFAULT))
        await asyncio.gather(queue.post("bystander"), queue.post("loser", idempotency_key="k"))
    assert bodies(await queue.page()) == ["winner", "bystander"]
