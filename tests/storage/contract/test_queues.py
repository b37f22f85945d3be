import asyncio

import pytest

from checkerq.errors import Conflict
from checkerq.model import Queue, QueueKey, Stats
from tests.support.queue import TestQueue, bodies

KEY = QueueKey("course", "jobs")


async def test_put_says_whether_it_created_the_queue(store):
    assert await store.put_queue(KEY, lambda _: b'{"a":1}') is True
    assert await store.put_queue(KEY, lambda old: old + b" ") is False
    assert await store.get_queue(KEY) == Queue(KEY, b'{"a":1} ')


async def test_a_refused_edit_changes_nothing(store):
    def refuse(_):
        raise Conflict("no")

    with pytest.raises(Conflict):
        await store.put_queue(KEY, refuse)
    assert await store.get_queue(KEY) is None


async def test_concurrent_edits_all_count_and_one_creates(nodes):
    def add_one(old):
        return b"%d" % (int(old or 0) + 1)

    created = await asyncio.gather(*(n.store.put_queue(KEY, add_one) for n in nodes * 5))
    assert created.count(True) == 1
    assert (await nodes[0].store.get_queue(KEY)).metadata == b"15"


async def test_posting_creates_the_queue_and_keeps_metadata(store, queue):
    await queue.post("a")
    assert (await store.get_queue(KEY)).metadata == b"{}"
    await store.put_queue(KEY, lambda _: b'{"a":1}')
    await queue.post("b")
    assert (await store.get_queue(KEY)).metadata == b'{"a":1}'


async def test_queues_list_in_code_point_order_a_page_at_a_time(store):
    names = ["B", "a", "a.b/$c", "z", "é", "日本", "\uffee", "😀"]
    for name in reversed(names):
        await store.put_queue(QueueKey("course", name), lambda _: b"{}")
    first = await store.list_queues("course", "", 3)
    rest = await store.list_queues("course", first[-1].key.name, 10)
    assert [queue.key.name for queue in first + rest] == names
    assert len(first) == 3


async def test_an_id_leads_to_its_queue_within_the_project(store, queue):
    message = await queue.post_one()
    assert await store.find_queue("course", message.id[: len(KEY.ref)]) == KEY
    assert await store.find_queue("other", KEY.ref) is None


async def test_a_missing_queue_reads_as_empty_and_stays_missing(store, queue):
    stranger = queue.draft()
    assert await queue.claim() == []
    assert await queue.page() == []
    assert await queue.get(stranger) is None
    assert await queue.change(stranger, lambda m, _: m) is None
    assert await store.held_by(KEY, "claim") == []
    assert await store.stats(KEY) == Stats()
    assert await store.claimable([KEY]) == []
    assert await store.versions([(KEY, stranger.id)]) == {}
    await store.delete_queue(KEY)
    assert await store.get_queue(KEY) is None


async def test_a_queue_made_again_holds_nothing_of_the_old_one(nodes):
    one, other = nodes[:2]
    old = await one.post_one(idempotency_key="k", supersede_key="s")
    await other.store.delete_queue(KEY)
    assert await one.store.with_supersede_key("course", "s") == []
    await one.post("new", idempotency_key="k")
    assert await one.get(old) is None
    while await other.store.sweep():
        pass
    assert bodies(await one.page()) == ["new"]
    assert (await one.store.pools.default.volume()).total == 1


async def test_a_marker_outlives_its_queue(store, queue, clock):
    old = await queue.post(*"abc")
    await store.delete_queue(KEY)
    clock.advance(1)
    await queue.post("new")
    assert bodies(await queue.page(after=old[-1].sequence)) == ["new"]


async def test_projects_share_nothing_even_under_the_same_names(store, queue, clock):
    other = TestQueue(store, clock, project="other")
    await queue.post("mine", idempotency_key="k", supersede_key="s")
    (mine,) = await queue.claim()
    await other.post("theirs", idempotency_key="k", supersede_key="s")

    assert await other.get(mine) is None
    assert await store.held_by(other.key, mine.claim.id) == []
    assert await store.versions([(other.key, mine.id)]) == {}
    assert bodies(await store.with_supersede_key("other", "s")) == ["theirs"]
    assert bodies(await other.page()) == ["theirs"]
    await other.remove(mine)
    await store.delete_queue(other.key)
    assert await store.list_queues("other", "", 10) == []
    assert await queue.get(mine) == mine
