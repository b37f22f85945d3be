"""The hidden messages that carry copies, dead letters and receipts."""

from checkerq.model import Listing, QueueKey, Status
from tests.support import calls
from tests.support.calls import CHECKER_QUEUE, ok, refused
from tests.support.pools import add_pools, finish_moves, move_path, pool_of
from tests.support.receiver import deliver
from tests.support.v2 import QUEUE, claim, contents, publish, subscribe, undelivered, wear_out


async def hidden(api, queue="jobs"):
    listing = Listing(statuses=(Status.SPENT,), limit=10)
    return await api.node.store.list_messages(QueueKey("default", queue), listing)


async def test_they_show_on_no_route(api, receiver):
    await wear_out(api, 1)
    await claim(api)
    ok(await api.post("/v2/queues/dead/redrive"))
    await subscribe(api, receiver.url)
    receiver.status = 500
    await publish(api, 2)
    assert await contents(api, include_claimed="true", include_delayed="true") == [1, 2]
    assert (await calls.stats(api, QUEUE))["total"] == 2
    assert ok(await api.get(f"{CHECKER_QUEUE}?detailed=true"))["submitted"] == 3
    assert len(ok(await api.get(f"{CHECKER_QUEUE}/submission"))["submissions"]) == 2
    assert [(d["submission"], d["url"]) for d in await undelivered(api)] == [(None, None)]

    receipt, carrier = before = await hidden(api)
    for message in (receipt, carrier):
        submission = f"/checker/v1/submission/{message.id}"
        for path in (f"{QUEUE}/messages/", f"{QUEUE}/messages?ids=", "/checker/v1/submission/"):
            refused(await api.get(path + message.id), 404)
        refused(await api.get(f"{submission}/progress"), 404)
        refused(await api.post(f"{submission}/resend"), 404)
        refused(await api.patch(submission, json={"state": "SUCCESS", "result": 1}), 404)
        refused(await api.delete(submission), 404)
        assert ok(await api.post(f"{CHECKER_QUEUE}/regrade", json={"ids": [message.id]})) == {
            "count": 0,
            "ids": [],
        }
        ok(await api.delete(f"{QUEUE}/messages/{message.id}"), 204)
    ok(await api.post(f"{QUEUE}/purge", json={"resource_types": ["messages"]}), 204)
    assert await calls.lease(api) == (await claim(api))[1] == []
    assert await calls.stats(api, QUEUE) == {"free": 0, "claimed": 0, "total": 0}
    assert await hidden(api) == before


async def test_they_move_with_their_queue_and_go_once_delivered(api, receiver, tmp_path, clock):
    await subscribe(api, receiver.url)
    await publish(api, "later", delay=60)
    await add_pools(api, tmp_path, far=0)
    ok(await api.post(move_path(), json={"pool": "far"}), 202)
    await finish_moves(api)
    assert (await pool_of(api), len(await hidden(api))) == ("far", 1)
    clock.advance(60)
    await deliver(api)
    assert (receiver.values("body"), await hidden(api)) == (["later"], [])
