import asyncio

import pytest

from tests.support import calls
from tests.support.calls import CHECKER_QUEUE, DAY, lease, leased, ok, read, refused, submit

KEY = {"Idempotency-Key": "attempt-7"}
OTHER_QUEUE = "/checker/v1/queue/other"


async def ending(api, submission):
    final = await read(api, submission)
    return final["state"], final.get("reason")


async def test_only_an_idempotency_key_makes_a_repeat_the_same_submission(api):
    first = await submit(api, {"a": 1, "b": 2}, headers=KEY)
    assert (await submit(api, {"b": 2, "a": 1}, headers=KEY, type="ESSAY"))["id"] == first["id"]
    assert await calls.length(api) == 1
    await submit(api, {"a": 1, "b": 2})
    await submit(api, {"a": 1, "b": 2}, headers={"Idempotency-Key": "attempt-8"})
    assert await calls.length(api) == 3


async def test_simultaneous_repeats_on_two_nodes_store_one(make_api):
    nodes = [await make_api(), await make_api()]
    await nodes[0].put(calls.QUEUE)
    replies = await asyncio.gather(*(submit(node, headers=KEY) for node in nodes * 4))
    assert len({reply["id"] for reply in replies}) == 1
    assert await calls.length(nodes[0]) == 1


async def test_a_repeat_gives_the_result_for_as_long_as_it_is_kept(api, clock):
    first = await leased(api, headers=KEY)
    await calls.succeed(api, first, "A")
    assert (await submit(api, headers=KEY))["result"] == "A"
    clock.advance(7 * DAY)
    assert (await submit(api, headers=KEY))["state"] == "PENDING"


@pytest.mark.parametrize(
    "change",
    [{"payload": 2}, {"type": "quiz"}, {"owner": "ada"}, {"priority": 1}, {"requires": {"a": 1}}],
)
async def test_an_idempotency_key_cannot_be_reused_for_other_work(api, change):
    await submit(api, 1, headers=KEY)
    body = {"type": "essay", "payload": 1} | change
    reply = await api.post(f"{CHECKER_QUEUE}/submission", json=body, headers=KEY)
    refused(reply, 409, "Idempotency-Key")
    assert await calls.length(api) == 1


@pytest.mark.parametrize("start", [submit, leased])
async def test_cancelling_is_final_and_can_be_repeated(api, clock, start):
    submission = await start(api)
    for _ in range(2):
        ok(await api.delete(submission["url"]), 204)
    refused(await calls.succeed(api, submission), 409)
    clock.advance(100)
    assert await ending(api, submission) == ("EXPIRED", "cancelled")
    assert await lease(api) == []


async def test_a_graded_submission_cannot_be_cancelled(api):
    submission = await leased(api)
    await calls.succeed(api, submission)
    refused(await api.delete(submission["url"]), 409)
    assert await ending(api, submission) == ("SUCCESS", None)


@pytest.mark.parametrize("start", [submit, leased])
@pytest.mark.parametrize("queue", [CHECKER_QUEUE, OTHER_QUEUE])
async def test_a_newer_submission_supersedes_one_anywhere_in_the_project(api, clock, start, queue):
    older = await start(api, "old", supersede_key="ada/1")
    clock.advance(1)
    await submit(api, "unrelated", queue, supersede_key="ada/2")
    await submit(api, "new", queue, supersede_key="ada/1")
    assert await ending(api, older) == ("EXPIRED", "superseded")
    refused(await calls.succeed(api, older), 409)
    assert calls.payloads(await lease(api, queue, count=5)) == ["unrelated", "new"]


async def test_superseding_leaves_a_result_alone(api):
    older = await leased(api, supersede_key="k")
    await calls.succeed(api, older)
    await submit(api, supersede_key="k")
    assert await ending(api, older) == ("SUCCESS", None)


async def test_a_late_repeat_of_the_older_submission_does_not_end_the_newer(api):
    await submit(api, "old", supersede_key="k", headers=KEY)
    await submit(api, "new", supersede_key="k")
    await submit(api, "old", supersede_key="k", headers=KEY)
    assert calls.payloads(await lease(api, count=5)) == ["new"]


async def test_of_simultaneous_rivals_exactly_one_survives(make_api):
    nodes = [await make_api(), await make_api()]
    await nodes[0].put(calls.QUEUE)
    await asyncio.gather(*(submit(node, supersede_key="k") for node in nodes * 4))
    assert await calls.length(nodes[0]) == 1


@pytest.mark.parametrize(("settings", "age"), [({}, 14 * DAY), ({"grading.max_age": 90}, 90)])
async def test_a_submission_that_nobody_takes_expires_of_age(make_api, clock, settings, age):
    api = await make_api(settings)
    submission = await submit(api)
    clock.advance(age - 1)
    assert await ending(api, submission) == ("PENDING", None)
    clock.advance(1)
    assert await ending(api, submission) == ("EXPIRED", "age")
    assert await lease(api) == []


async def test_age_does_not_end_a_submission_under_a_live_lease(api, clock):
    submission = await submit(api)
    clock.advance(14 * DAY - 1)
    await lease(api, seconds=500)
    clock.advance(499)
    ok(await calls.succeed(api, submission), 204)


@pytest.mark.parametrize(("settings", "kept"), [({}, 7 * DAY), ({"grading.retention": 90}, 90)])
async def test_a_result_is_kept_for_the_retention_from_when_it_came(
    make_api, clock, settings, kept
):
    api = await make_api(settings)
    submission = await leased(api)
    clock.advance(30)
    await calls.succeed(api, submission, "A")
    clock.advance(kept - 1)
    assert (await read(api, submission))["result"] == "A"
    clock.advance(1)
    refused(await api.get(submission["url"]), 404)
