import asyncio

import pytest

from checkerq.core.dead_letters import FORWARD
from checkerq.errors import Unavailable
from tests.support import calls
from tests.support.accounts import ACCOUNTS, signed_in
from tests.support.calls import bodies, ok, refused
from tests.support.pools import FLAVORS, add_pools, pool_of
from tests.support.receiver import deliver
from tests.support.v2 import (
    DEAD,
    QUEUE,
    claim,
    contents,
    patch,
    post,
    undelivered,
    wear_out,
)

REDRIVE = f"{DEAD}/redrive"


async def put_on_another_pool(api, folder):
    await add_pools(api, folder, far=0)
    ok(await api.put(f"{FLAVORS}/far", json={"pool": "far"}), 201)
    ok(await api.put(DEAD, json={"_flavor": "far"}), 201)
    assert await pool_of(api, "dead") == "far"


def die_while_forwarding(api, *, after_posting):
    """The node's tries end with nothing recorded, as if it had been killed."""
    senders = api.node.senders
    forward = senders[FORWARD]

    async def dying(message, delivery):
        if after_posting:
            await forward(message, delivery)
        raise asyncio.CancelledError

    senders[FORWARD] = dying


async def test_a_message_claimed_too_often_moves_with_the_ttl_for_dead_letters(api, clock):
    rules = {"_max_claim_count": 2, "_dead_letter_queue": "dead"}
    ok(await api.put(QUEUE, json=rules | {"_dead_letter_queue_messages_ttl": 100}), 201)
    (path,) = await post(api, {"$big": 10**40})
    for _ in range(2):
        assert (await claim(api, ttl=60))[1]
        clock.advance(60)
    assert await claim(api) == (None, [])
    refused(await api.get(path), 404)
    (dead,) = await calls.listed(api, DEAD)
    assert (dead["body"], dead["ttl"], dead["claim_count"]) == ({"$big": 10**40}, 100, 0)
    clock.advance(100)
    assert await contents(api, DEAD) == []


async def test_a_claim_is_filled_from_what_is_behind_the_dead_letters(api):
    await wear_out(api, 1, 2, 3)
    await post(api, 4, 5, 6)
    url, held = await claim(api, 2)
    assert bodies(held) == bodies(ok(await api.get(url))["messages"]) == [4, 5]
    assert (await contents(api), sorted(await contents(api, DEAD))) == ([6], [1, 2, 3])


async def test_a_submission_is_no_dead_letter_and_nor_is_anything_without_a_target(api):
    await calls.submit(api)
    await wear_out(api, "plain")
    _, held = await claim(api)
    assert (len(held), await contents(api, DEAD)) == (1, ["plain"])
    await wear_out(api, "stays")
    ok(await patch(api, ("remove", "_dead_letter_queue")))
    assert bodies((await claim(api))[1]) == ["stays"]


@pytest.mark.parametrize(("posted", "consumed"), [(False, False), (True, False), (True, True)])
async def test_a_move_across_pools_happens_once_though_its_server_dies(
    make_api, tmp_path, clock, posted, consumed
):
    first = await make_api()
    await put_on_another_pool(first, tmp_path)
    await wear_out(first, "poison")
    die_while_forwarding(first, after_posting=posted)
    assert await claim(first) == (None, [])
    assert await contents(first, DEAD) == ["poison"] * posted
    if consumed:
        ok(await first.delete(f"{DEAD}/messages?pop=1"))

    second = await make_api()
    assert len(await undelivered(second)) == 1
    clock.advance(600)
    await deliver(second)
    assert await contents(second, DEAD) == ([] if consumed else ["poison"])
    assert await contents(second, include_claimed="true") == await undelivered(second) == []


async def test_a_dead_letter_waits_past_its_ttl_for_its_pool(api, clock, monkeypatch):
    async def down(*_):
        raise Unavailable("The pool is down.")

    await wear_out(api, "poison")
    await post(api, "good")
    with monkeypatch.context() as outage:
        outage.setattr(api.node.store, "post", down)
        assert bodies((await claim(api))[1]) == ["good"]
    assert [d["error"] for d in await undelivered(api)] == ["The pool is down."]
    clock.advance(calls.DAY)
    await api.node.store.sweep()
    await deliver(api)
    assert await contents(api, DEAD) == ["poison"]


async def test_redrive_returns_unclaimed_dead_letters_with_a_fresh_count(api, tmp_path):
    await put_on_another_pool(api, tmp_path)
    await wear_out(api, *"aaaa")
    await claim(api)
    await claim(api, 1, queue=DEAD)
    await post(api, "native", queue=DEAD)
    assert ok(await api.post(REDRIVE, json={"limit": 1})) == {"redriven": 1}
    assert ok(await api.post(REDRIVE)) == {"redriven": 2}
    assert await contents(api, DEAD, include_claimed="true") == ["a", "native"]
    assert ok(await api.post(f"{QUEUE}/redrive")) == {"redriven": 0}
    assert bodies((await claim(api))[1]) == ["a"] * 3


async def test_racing_redrives_move_and_count_each_message_once(make_api):
    nodes = [await make_api(), await make_api()]
    await wear_out(nodes[0], 1, 2, 3)
    await claim(nodes[0])
    replies = await asyncio.gather(*(api.post(REDRIVE) for api in nodes * 2))
    await deliver(*nodes)
    assert sorted(await contents(nodes[0])) == [1, 2, 3]
    assert sum(ok(reply)["redriven"] for reply in replies) == 3


async def test_a_confined_account_moves_nothing_beyond_its_queues(make_api):
    api = await make_api(ACCOUNTS)
    owner, confined = await signed_in(api), await signed_in(api, queues=["dead"])
    await wear_out(owner, 1)
    await claim(owner)
    assert ok(await confined.post(REDRIVE)) == {"redriven": 0}
    refused(await confined.put(DEAD, json={"_dead_letter_queue": "jobs"}), 403, "jobs")
    assert ok(await owner.post(REDRIVE)) == {"redriven": 1}
