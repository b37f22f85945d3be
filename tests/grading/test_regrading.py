import asyncio
import base64

import pytest

from checkerq.model import QueueKey
from tests.support.calls import (
    CHECKER_QUEUE,
    lease,
    leased,
    length,
    ok,
    payloads,
    read,
    refused,
    submit,
    succeed,
    update,
)

REGRADE = f"{CHECKER_QUEUE}/regrade"


async def graded(api, payload="work", **fields):
    submission = await leased(api, payload, **fields)
    ok(await succeed(api, submission), 204)
    return submission


async def regrade(api, **filters):
    reply = await api.post(REGRADE, json=filters)
    made = ok(reply, 201 if reply.json().get("ids") else 200)
    assert made["count"] == len(made["ids"])
    return made["ids"]


async def test_a_regrade_is_a_new_submission_that_points_to_the_old(api):
    await submit(api, {"a.b": 10**40}, owner="ada", priority=5, requires={"env": "c"})
    (old,) = await lease(api, capabilities={"env": "c"})
    await succeed(api, old, "first")
    (new_id,) = await regrade(api)
    assert await lease(api) == []
    (new,) = await lease(api, capabilities={"env": "c"})
    assert (new["id"], new["regrade_of"], new["priority"]) == (new_id, old["id"], 0)
    for field in ("payload", "type", "owner", "requires"):
        assert new[field] == old[field]
    await succeed(api, new, "second")
    old = await read(api, old)
    assert (old["result"], old["regraded_as"]) == ("first", new_id)


async def test_filters_choose_among_the_finished(api, clock):
    start = clock.now
    await graded(api, "early", owner="ada")
    clock.advance(10)
    await graded(api, "quiz", type="quiz")
    await update(api, await leased(api, "broken"), state="ERROR", result={})
    await graded(api, "bob's", owner="bob")
    clock.advance(10)
    await graded(api, "late")
    await leased(api, "being graded")

    for filters, chosen in [
        ({"owner": "ada", "states": ["ERROR"]}, []),
        ({"states": ["ERROR", "EXPIRED"]}, ["broken"]),
        ({"type": "QUIZ"}, ["quiz"]),
        ({"owner": "bob"}, ["bob's"]),
        ({"until": start + 10}, ["early"]),
        ({"since": start + 21}, []),
        ({"since": start + 20}, ["late"]),
        ({}, []),
    ]:
        await regrade(api, **filters)
        assert payloads(await lease(api, count=9)) == chosen, filters


async def test_what_was_withdrawn_is_regraded_only_by_name(api):
    cancelled = await submit(api)
    await api.delete(cancelled["url"])
    superseded = await submit(api, supersede_key="k")
    waiting = await submit(api, supersede_key="k")
    assert await regrade(api) == []
    named = [cancelled["id"], superseded["id"], cancelled["id"], waiting["id"], "nonsense"]
    assert len(await regrade(api, ids=named)) == 2
    assert (await read(api, waiting))["state"] == "PENDING"


async def test_calling_again_regrades_only_the_latest_of_each_chain(api):
    old = await graded(api)
    (first,) = await regrade(api)
    assert await regrade(api) == []
    await succeed(api, (await lease(api))[0])
    assert len(await regrade(api)) == 1
    assert [s["regrade_of"] for s in await lease(api, count=9)] == [first]
    assert await regrade(api, ids=[old["id"]]) not in ([], [first])


async def test_calls_on_two_nodes_at_once_make_one_regrade_of_each(make_api):
    nodes = [await make_api(), await make_api()]
    for _ in range(3):
        await graded(nodes[0])
    await asyncio.gather(*map(regrade, nodes * 2))
    assert await length(nodes[0]) == 3


async def test_a_regrade_has_its_own_copy_of_the_files(api, clock):
    await api.patch(CHECKER_QUEUE, json={"retention": 100})
    old = await graded(api, files={"main.c": base64.b64encode(b"int main;").decode()})
    await regrade(api)
    clock.advance(7200)
    while await api.node.store.sweep():
        pass
    refused(await api.get(old["url"]), 404)
    (file,) = (await lease(api))[0]["files"]
    assert (file["name"], (await api.get(file["url"])).content) == ("main.c", b"int main;")


@pytest.mark.parametrize(("terms", "told"), [({}, 1), ({"callback": False}, 0)])
async def test_the_producer_is_called_back_again_unless_that_is_declined(api, terms, told):
    url = "http://127.0.0.1:9/never-called"
    await graded(api, callback=url)
    made = await regrade(api, **terms)
    await succeed(api, (await lease(api))[0])
    (new,) = await api.node.store.get(QueueKey("default", "jobs"), made)
    assert [d.target for d in new.deliveries if d.due_at] == [url] * told


async def test_a_mistaken_filter_regrades_nothing(api):
    await graded(api)
    for mistake in ({"states": ["PENDING"]}, {"states": []}, {"ids": []}, {"onwer": "ada"}):
        refused(await api.post(REGRADE, json=mistake), 400, *mistake)
    assert await length(api) == 0


async def test_a_cancelled_regrade_leaves_its_original_to_be_regraded(api):
    async def replaced():
        rows = ok(await api.get(f"{CHECKER_QUEUE}/submission"))["submissions"]
        return rows[0].get("replaced")

    old = await graded(api)
    await regrade(api)
    ok(await api.delete(f"{CHECKER_QUEUE}/submission"), 204)
    assert await replaced() is None
    (second,) = await regrade(api, states=["SUCCESS"])
    assert (await replaced(), (await read(api, old))["regraded_as"]) == ("regrade", second)

    ok(await api.delete(f"/checker/v1/submission/{second}"), 204)
    assert len(await regrade(api, ids=[second])) == 1
    assert (await replaced(), await regrade(api)) == ("regrade", [])
