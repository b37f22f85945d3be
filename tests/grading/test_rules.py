import asyncio
from collections import Counter

from checkerq.storage import ADOPT_AFTER
from tests.support import calls, lms, uploads
from tests.support.calls import CHECKER_QUEUE, DAY, QUEUE, ok, refused
from tests.support.marks import column, configure, grade_next, graded, regrade


def attempt(api, owner="ada", headers=None, **fields):
    body = {"type": "essay", "payload": "work", "owner": owner, **fields}
    return api.post(f"{CHECKER_QUEUE}/submission", json=body, headers=headers)


async def test_a_queue_takes_submissions_only_while_it_is_open(api, clock, receiver):
    await configure(api, opens=clock() + 60, closes=clock() + 120)
    early = refused(await attempt(api), 403, "2027-01-15 08:01:00 UTC")
    assert (early["code"], early["retry_at"]) == ("not_open", clock() + 60)
    clock.advance(60)
    key = {"Idempotency-Key": "k"}
    accepted = await graded(api, "ada", 1, headers=key)
    clock.advance(60)
    assert refused(await attempt(api, None), 403, "08:02:00")["code"] == "closed"
    refused(await uploads.upload(api, {"a": b"late"}), 403, "closed")
    assert "closed" in str(await lms.try_submit(api, receiver.url))
    assert ok(await attempt(api, headers=key), 201)["id"] == accepted["id"]
    ok(await attempt(api, exempt=True), 201)
    assert len(await regrade(api)) == 1
    refused(await api.patch(CHECKER_QUEUE, json={"opens": clock()}), 400, "later than opens")


async def test_each_limit_says_when_to_try_again(api, clock):
    await configure(api, max_submissions=3, max_submissions_per_day=2, submission_pause=600)
    start = clock()
    await graded(api, "ada", 1)
    reply = await attempt(api)
    assert refused(reply, 429, "08:10:00")["code"] == "too_soon"
    assert reply.headers["Retry-After"] == "600"
    await graded(api, "bob", 1)
    clock.advance(600)
    await graded(api, "ada", 1)
    daily = refused(await attempt(api), 429, "2 submissions in 24 hours")
    assert (daily["code"], daily["retry_at"]) == ("daily_limit", start + DAY)
    clock.advance(DAY - 600)
    await graded(api, "ada", 1)
    clock.advance(100 * DAY)
    assert refused(await attempt(api), 403, "3 submissions")["code"] == "submission_limit"
    assert refused(await attempt(api, None), 400, "owner")["code"] == "owner_required"


async def test_the_monthly_limit_starts_again_with_each_calendar_month(api, clock):
    await configure(api, max_submissions_per_month=2)
    assert refused(await attempt(api, None), 400, "owner")["code"] == "owner_required"
    for next_month in ("2027-02-01 00:00:00 UTC", "2027-03-01 00:00:00 UTC"):
        await graded(api, "ada", 1)
        clock.advance(10 * DAY)
        await graded(api, "ada", 1)
        refusal = refused(await attempt(api), 429, next_month)
        assert refusal["code"] == "monthly_limit"
        await graded(api, "bob", 1)
        clock.advance(refusal["retry_at"] - clock() - 1)
        refused(await attempt(api), 429, "2 submissions in a month")
        clock.advance(1)


async def test_nobody_is_told_to_come_back_after_the_close(api, clock):
    await configure(api, submission_pause=600, closes=clock() + 300)
    ok(await attempt(api), 201)
    assert "retry_at" not in refused(await attempt(api), 403, "closes at")


async def test_what_is_not_the_owners_fault_does_not_count(api, clock):
    await configure(api, max_submissions=2, max_attempts=1)
    key = {"Idempotency-Key": "k"}
    await graded(api, "ada", 1, headers=key)
    await regrade(api)
    await grade_next(api, 2)
    ok(await attempt(api, headers=key), 201)
    failing = await calls.leased(api, owner="ada")
    refused(await attempt(api), 403)
    ok(await calls.update(api, failing, state="ERROR", result={}), 204)
    ok(
        await calls.update(api, await calls.leased(api, owner="ada"), state="PENDING", error="x"),
        204,
    )
    purged = await calls.submit(api, owner="ada")
    ok(await api.delete(f"{QUEUE}/messages/{purged['id']}"), 204)
    await calls.submit(api, owner="ada")
    clock.advance(30 * DAY)
    ok(await api.delete(ok(await attempt(api), 201)["url"]), 204)
    refused(await attempt(api), 403)


async def test_running_out_of_time_is_the_owners_fault(api, clock):
    await configure(api, max_submissions=1, max_attempts=1, max_run_seconds=5)
    await calls.leased(api, owner="ada")
    clock.advance(30 * DAY)
    refused(await attempt(api), 403)


async def test_submissions_that_race_on_two_servers_do_not_pass_the_limit(make_api):
    servers = [await make_api(), await make_api()]
    await configure(servers[0], max_submissions=3)
    replies = await asyncio.gather(*(attempt(api) for api in servers * 6))
    assert Counter(reply.status_code for reply in replies) == {201: 3, 403: 9}


async def test_metadata_that_meant_something_else_before_is_no_rule(api):
    key = await api.node.grading.submissions.locate("default", (await calls.submit(api))["id"])
    await api.node.core.queues.edit(key, lambda _: b'{"_closes": "Friday", "_max_submissions": 0}')
    ok(await attempt(api), 201)


async def test_deadlines_go_by_the_calendar_when_the_agreed_time_has_run_ahead(api, clock):
    """The machine's clock was a month ahead when the server started, and has been set right."""
    lead, check_ins = 30 * DAY, api.node.store.pools.default.uptime
    await configure(api, closes=clock() - lead + 600)
    for _ in range(2):
        refused(await attempt(api), 403, "closed")
        await check_ins.check_in("server", -lead)
        clock.advance(ADOPT_AFTER / 2)
    await check_ins.check_in("server", -lead)
    await graded(api, "ada", 1)
    await regrade(api)
    assert await column(api, "submitted", until=clock() - lead) == {"ada": clock() - lead}
