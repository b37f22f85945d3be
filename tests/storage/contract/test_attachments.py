from checkerq.model import Usage
from checkerq.storage.engine import attachments
from checkerq.storage.engine.tables import UNFENCED
from tests.support.queue import TestQueue


async def attach(queue, message, until=0, **values):
    store = queue.store
    await store.attached(queue.key, message.id, lambda a: a.keep_until(until), create=True)
    for name, value in values.items():
        await store.attached(queue.key, message.id, lambda a, n=name, v=value: a.put(n, v))


async def attached(queue, message):
    return await queue.store.attached(queue.key, message.id, lambda a: a.page("", "", 10))


async def test_values_belong_to_one_message_of_one_project(store, queue, clock):
    one, two = await queue.post(1, 2)
    await attach(queue, one, a1=b"\0\xff", a2=b"", b=b"b")
    await attach(queue, two, a1=b"two")
    assert await store.attached(queue.key, one.id, lambda a: a.get("a1")) == b"\0\xff"
    assert await store.attached(queue.key, one.id, lambda a: a.page("a", "1", 5)) == [("2", b"")]
    await store.attached(queue.key, one.id, lambda a: a.remove("a"))
    assert await attached(queue, one) == [("b", b"b")]
    assert await attached(queue, two) == [("a1", b"two")]
    assert await attached(TestQueue(store, clock, project="other"), one) is None


async def test_they_are_swept_once_their_time_and_their_message_are_gone(store, queue, clock):
    kept, removed = await queue.post(1, 2)
    unposted = queue.draft()
    for message in (kept, removed, unposted):
        await attach(queue, message, clock() + 100, name=b"value")
    await queue.remove(removed)
    for seconds, counts in ((99, [1, 1, 1]), (1, [1, 0, 0])):
        clock.advance(seconds)
        await store.sweep()
        assert [len(await attached(queue, m)) for m in (kept, removed, unposted)] == counts


async def test_they_are_purged_with_their_queue(store, queue):
    message = await queue.post_one()
    await attach(queue, message, name=b"value")
    await store.delete_queue(queue.key)
    while await store.sweep():
        pass
    link = store.pools.default.db
    assert await link.read(lambda tables: tables.entry_versions(message.queue_uid)) == {}


async def test_a_sweep_spares_those_whose_message_a_move_is_copying(store, queue, monkeypatch):
    message, pool = await queue.post_one(), store.pools.default
    await attach(queue, message, name=b"value")
    uid, check = message.queue_uid, attachments._check_marker
    assert await pool.set_fence(uid, UNFENCED, 7)
    await pool.db.write(lambda tables: tables.erase(uid, [message.id]))

    async def finish_move():
        if (await pool.state(uid)).fence != UNFENCED:
            await pool.db.write(lambda tables: tables.insert([message]))
            assert await pool.set_fence(uid, 7, UNFENCED)

    async def check_late(*arguments):
        await finish_move()
        await check(*arguments)

    monkeypatch.setattr(attachments, "_check_marker", check_late)
    await store.sweep()
    await finish_move()
    assert await attached(queue, message) == [("name", b"value")]


async def test_usage_counts_open_messages_and_all_the_projects_bytes(store, queue, clock):
    await TestQueue(store, clock, project="other").post(bytes(10_000))
    await TestQueue(store, clock, "second").post(bytes(10_000))
    message = await queue.post_one(bytes(10_000), retention=60)
    await attach(queue, message, name=bytes(10_000))
    await queue.succeed(message, bytes(10_000))
    assert await store.usage("course", False) == Usage(1, 0)
    assert (await store.usage("course", True)).bytes // 10_000 == 4
