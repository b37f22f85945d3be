import asyncio
from unittest.mock import ANY

import pytest

from checkerq.core.long_polls import Wait
from checkerq.errors import Conflict
from checkerq.grading.leases import HeldLease, LeaseRequest
from checkerq.model import QueueKey
from tests.support.calls import lease, leased, ok, read, refused, submit, succeed, update

UPDATES = [
    pytest.param({"state": "SUCCESS", "result": "A"}, id="result"),
    pytest.param({"seconds": 500}, id="extension"),
    pytest.param({"state": "PENDING"}, id="hand-back"),
]


@pytest.mark.parametrize("method", ["PATCH", "PUT"])
@pytest.mark.parametrize(
    ("state", "result"), [("SUCCESS", {"grade": "A"}), ("SUCCESS", 0), ("ERROR", {})]
)
async def test_a_result_is_final(api, clock, method, state, result):
    submission = await leased(api)
    ok(await api.request(method, submission["url"], json={"state": state, "result": result}), 204)
    clock.advance(100)
    final = await read(api, submission)
    assert (final["state"], final["result"]) == (state, result)
    assert final.keys().isdisjoint({"expires", "position", "reason"})
    assert await lease(api) == []


async def test_echoed_read_only_fields_are_ignored(api):
    submission = await leased(api)
    changed = {"id": "x", "type": "x", "payload": "x", "enqueued": 1, "url": "x"}
    whole = submission | changed | {"expires": 1, "state": "SUCCESS", "result": "A"}
    ok(await api.put(submission["url"], json=whole), 204)
    final = await read(api, submission)
    assert final["result"] == "A"
    assert [final[key] for key in changed] == [submission[key] for key in changed]


async def test_the_fields_may_be_wrapped_in_submission(api):
    submission = await leased(api)
    ok(await update(api, submission, submission={"state": "SUCCESS", "result": "A"}), 204)
    assert (await read(api, submission))["result"] == "A"


@pytest.mark.parametrize(
    ("state", "result", "same"),
    [
        ("SUCCESS", {"b": 1, "a": "é"}, True),
        ("SUCCESS", {"a": "é", "b": 2}, False),
        ("SUCCESS", {"a": "é", "b": True}, False),
        ("ERROR", {"a": "é", "b": 1}, False),
    ],
)
async def test_a_second_result_is_refused_and_told_if_it_is_the_same(api, state, result, same):
    submission = await leased(api)
    await succeed(api, submission, {"a": "é", "b": 1})
    error = refused(await update(api, submission, state=state, result=result), 409)
    assert error["same_result"] is same
    assert (await read(api, submission))["result"] == {"a": "é", "b": 1}


async def test_of_simultaneous_results_exactly_one_is_stored(make_api):
    nodes = [await make_api(), await make_api()]
    submission = await leased(nodes[0])
    replies = await asyncio.gather(*(succeed(nodes[n % 2], submission, n) for n in range(6)))
    statuses = [reply.status_code for reply in replies]
    assert sorted(statuses) == [204] + [409] * 5
    assert (await read(nodes[0], submission))["result"] == statuses.index(204)


@pytest.mark.parametrize("fields", UPDATES)
async def test_no_update_follows_a_result(api, fields):
    submission = await leased(api)
    await update(api, submission, state="ERROR", result={})
    assert refused(await update(api, submission, **fields), 409)["code"] == "already_final"


@pytest.mark.parametrize("fields", UPDATES)
async def test_no_update_comes_before_a_lease(api, fields):
    submission = await submit(api)
    assert refused(await update(api, submission, **fields), 409)["code"] == "not_leased"
    assert (await read(api, submission))["state"] == "PENDING"


@pytest.mark.parametrize("with_token", [True, False])
async def test_a_late_result_is_accepted_until_someone_else_leases(api, clock, with_token):
    submission = await leased(api)
    clock.advance(1000)
    assert (await read(api, submission))["state"] == "PENDING"
    ok(await succeed(api, submission, lease=submission["lease"] if with_token else None), 204)
    assert await lease(api) == []


@pytest.mark.parametrize("fields", UPDATES)
async def test_a_token_that_was_taken_over_is_refused(api, clock, fields):
    stale = await leased(api)
    clock.advance(60)
    (fresh,) = await lease(api)
    before = await read(api, fresh)
    error = refused(await update(api, stale, lease=stale["lease"], **fields), 409)
    assert error["code"] == "lease_lost"
    # The call shows that the old holder was alive, so its lapse is excused. Nothing else changes.
    (lapse,) = before["attempts"]
    excused = {"failures": 0, "attempts": [lapse | {"error": ANY}]}
    assert before["failures"] == 1
    assert await read(api, fresh) == before | excused
    ok(await update(api, fresh, lease=fresh["lease"], **fields), 204)


async def test_without_a_token_only_the_account_that_holds_the_lease_may_update(api, clock):
    # An open server has one account, so this goes below HTTP.
    leases, key = api.node.grading.leases, QueueKey("default", "jobs")
    submission = await submit(api)
    await leases.lease(key, LeaseRequest(account="ada"), Wait())
    with pytest.raises(Conflict):
        await leases.extend(HeldLease(key, submission["id"], "bob", None), clock.now + 900)
    await leases.extend(HeldLease(key, submission["id"], "ada", None), clock.now + 500)
    assert (await read(api, submission))["expires"] == clock.now + 500
