import asyncio

from checkerq.model import Status, Volume
from checkerq.storage.engine.counting import EXACT_COUNT
from tests.support.queue import TestQueue, bodies


async def test_listing_is_by_sequence_whatever_the_serving_order(queue):
    await queue.post("a")
    await queue.post("b", priority=5)
    await queue.post("c", visible_at=queue.clock() + 10)
    await queue.post("d")
    assert bodies(await queue.claim()) == ["b"]
    assert bodies(await queue.page()) == ["a", "b", "c", "d"]
    assert bodies(await queue.page(Status.READY)) == ["a", "d"]
    assert bodies(await queue.page(Status.READY, Status.CLAIMED, limit=2)) == ["a", "b"]


async def test_a_client_can_leave_out_its_own_messages(queue):
    for turn in range(4):
        await queue.post(*["mine"] * 5, client_id="me")
        await queue.post(turn, client_id=f"other-{turn % 2}")
    first = await queue.page(not_from="me", limit=3)
    rest = await queue.page(not_from="me", limit=3, after=first[-1].sequence)
    assert (bodies(first), bodies(rest)) == (["0", "1", "2"], ["3"])


async def test_a_follower_sees_every_batch_whole_among_concurrent_writers(nodes):
    async def write(node, writer):
        for batch in range(15):
            await node.post(*(f"{writer}.{batch}.{n}" for n in range(4)), client_id=str(writer))

    writing = asyncio.gather(*(write(node, n) for n, node in enumerate(nodes * 2)))
    seen, after, finished = [], 0, False
    while not finished:
        finished = writing.done()
        page = await nodes[0].page(after=after, limit=1000)
        assert len(page) % 4 == 0
        seen += bodies(page)
        after = page[-1].sequence if page else after
    await writing
    assert len(seen) == len(set(seen)) == 6 * 15 * 4


async def test_stats_cover_open_messages(queue):
    settled, oldest, _, _ = await queue.post(*"abcd", retention=60)
    newest = await queue.post_one(visible_at=queue.clock() + 10)
    await queue.succeed(settled)
    await queue.claim()
    stats = await queue.store.stats(queue.key)
    assert stats.volume == Volume(ready=2, delayed=1, claimed=1)
    assert (stats.oldest.id, stats.newest.id) == (oldest.id, newest.id)


async def test_volume_covers_every_project(store, queue, clock):
    await queue.post(*"ab")
    await queue.claim()
    await TestQueue(store, clock, project="other").post("c")
    assert await store.pools.default.volume() == Volume(ready=2, claimed=1)


async def test_counts_are_exact_to_the_limit_and_catch_up_above_it(queue, clock):
    await queue.fill(EXACT_COUNT - 1)
    assert (await queue.volume()).ready == EXACT_COUNT - 1
    await queue.post("a")
    assert (await queue.volume()).ready == EXACT_COUNT
    await queue.fill(30)
    assert (await queue.volume()).ready == EXACT_COUNT + 30
    last = await queue.post_one()
    clock.advance(5)
    assert (await queue.volume()).ready == EXACT_COUNT + 31
    assert await queue.store.position(last) == EXACT_COUNT + 31
    await queue.claim(40)
    assert (await queue.volume()).ready == EXACT_COUNT - 9


async def test_position_counts_what_a_fitting_checker_would_take_first(store, queue):
    await queue.post("claimed")
    await queue.claim()
    await queue.post("elsewhere", lane="gpu")
    await queue.post("plain")
    await queue.post("same lane", lane="c")
    mine = await queue.post_one(lane="c")
    await queue.post("later")
    urgent = await queue.post_one(priority=1)
    assert await store.position(urgent) == 1
    assert await store.position(mine) == 4


async def test_listing_backwards_starts_at_the_newest(queue):
    await queue.post(*"abcde")
    await queue.claim(2)
    first = await queue.page(backwards=True, limit=2)
    rest = await queue.page(backwards=True, after=first[-1].sequence)
    assert (bodies(first), bodies(rest)) == (["e", "d"], ["c", "b", "a"])
    assert bodies(await queue.page(Status.CLAIMED, backwards=True)) == ["b", "a"]


async def test_listing_by_owner_covers_settled_and_background_messages(queue):
    await queue.succeed(await queue.post_one("settled", owner="ada", retention=60))
    await queue.post("bob's", owner="bob")
    await queue.post("nobody's")
    await queue.post("background", owner="ada", background=True)
    assert bodies(await queue.page(*Status, owner="ada")) == ["settled", "background"]
    assert bodies(await queue.page(*Status, owner="ada", backwards=True, limit=1)) == ["background"]
    assert bodies(await queue.page(Status.SUCCEEDED, owner="ada")) == ["settled"]


async def test_length_counts_what_is_ready_now(store, queue, clock):
    assert await store.length(queue.key) == 0
    await queue.post(*"abc")
    await queue.post("d", visible_at=clock() + 10)
    await queue.claim(ttl=10)
    assert await store.length(queue.key) == 2
    clock.advance(10)
    assert await store.length(queue.key) == 4


async def test_posted_counts_each_message_once_even_after_it_has_gone(store, nodes):
    for node in nodes:
        message = await node.post_one(idempotency_key="same")
    for stored in [message, *await nodes[0].post(*"ab")]:
        await nodes[1].remove(stored)
    stats = await store.stats(nodes[0].key)
    assert (stats.posted, stats.volume) == (3, Volume())


async def test_places_far_back_are_right_and_share_one_count(store, queue, monkeypatch):
    monkeypatch.setattr("checkerq.storage.engine.pool.EXACT_COUNT", 10)
    monkeypatch.setattr("checkerq.storage.engine.positions.STEP", 7)
    for fields in ({"priority": 1}, {"owner": "a"}, {"owner": "b"}, {}):
        await queue.post(*range(20), **fields)
    in_order = sorted(await queue.page(), key=lambda m: (-m.priority, m.rank, m.sequence))
    assert await store.position(in_order[-1]) == 80
    tables, limits = store.pools.default.db.tables, []
    count = tables.count_in_line
    monkeypatch.setattr(tables, "count_in_line", lambda *a: limits.append(a[-1]) or count(*a))
    assert [await store.position(message) for message in in_order] == list(range(1, 81))
    assert limits == [7] * 69
