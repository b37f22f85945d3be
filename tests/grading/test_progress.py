"""Posting progress, and reading it by long poll."""

from checkerq.storage.lifecycle import MAX_ATTEMPTS_KEPT
from tests.support.calls import lease, leased, ok, refused, submit, succeed, update
from tests.support.polls import park, woken

TASK = {"command": "TASK", "task_id": "compile", "task_state": "COMPLETED"}


async def post(api, job, **event):
    return await api.post(f"{job['url']}/progress", json={"lease": job.get("lease"), **event})


async def say(api, job, *commands):
    for command in commands:
        ok(await post(api, job, command=command), 204)


async def heard(api, job, **query):
    reply = await api.get(f"{job['url']}/progress", params=query)
    return [event["command"] for event in ok(reply)["events"]]


async def test_a_late_reader_on_another_node_gets_everything_from_the_start(make_api):
    one, other = await make_api(), await make_api()
    job = await leased(one)
    before, after = ["DOWNLOADED", "STARTED"], ["ENDED", "UPLOADED", "FINISHED"]
    await say(one, job, *before)
    ok(await post(other, job, **TASK), 204)
    await say(one, job, *after)
    await succeed(one, job)
    events = [*({"command": c} for c in before), TASK, *({"command": c} for c in after)]
    assert ok(await other.get(f"{job['url']}/progress")) == {"state": "SUCCESS", "events": events}
    assert await heard(other, job, after=3) == after
    assert await woken(heard(other, job, after=6, wait=60)) == []


async def test_a_long_poll_returns_with_the_next_event_from_any_node(make_api):
    one, other = await make_api(), await make_api()
    job = await leased(one)
    assert await woken(heard(one, job, wait=0.05)) == []
    for seen, (node, command) in enumerate([(one, "DOWNLOADED"), (other, "STARTED")]):
        waiter = await park(one, heard(one, job, after=seen, wait=60))
        await say(node, job, command)
        assert await woken(waiter) == [command]


async def test_the_server_says_how_it_ended_when_the_checker_does_not(api):
    good, broken, cancelled = await leased(api), await leased(api), await submit(api)
    await succeed(api, good)
    await say(api, broken, "FAILED")
    await update(api, broken, state="ERROR", result={})
    await api.delete(cancelled["url"])
    assert await heard(api, good) == ["FINISHED"]
    assert await heard(api, broken) == await heard(api, cancelled) == ["FAILED", "FINISHED"]


async def test_an_attempt_that_breaks_off_is_aborted_once(api, clock):
    job = await leased(api)
    await say(api, job, "STARTED")
    waiter = await park(api, heard(api, job, after=1, wait=60))
    clock.advance(60)
    assert await woken(waiter) == ["ABORTED"]
    await update(api, (await lease(api))[0], state="PENDING")
    (job,) = await lease(api)
    await say(api, job, "STARTED", "ABORTED")
    await update(api, job, state="PENDING")
    await succeed(api, (await lease(api))[0])
    assert await heard(api, job) == ["STARTED", "ABORTED", "STARTED", "ABORTED", "FINISHED"]


async def test_events_keep_their_numbers_when_old_attempts_are_dropped(api):
    job = await leased(api)
    await say(api, job, "DOWNLOADED")
    for n in range(MAX_ATTEMPTS_KEPT + 3):
        await update(api, job, state="PENDING")
        (job,) = await lease(api)
        if n == 1:
            await say(api, job, "STARTED")
    assert await heard(api, job) == ["DOWNLOADED", "ABORTED", "STARTED", "ABORTED"]


async def test_only_the_holder_may_post(api, clock):
    async def refusal(job):
        return refused(await post(api, job, command="STARTED"), 409)["code"]

    assert await refusal(await submit(api)) == "not_leased"
    (stale,) = await lease(api)
    clock.advance(60)
    (current,) = await lease(api)
    assert await refusal(stale) == "lease_lost"
    await succeed(api, current)
    assert await refusal(current) == "already_final"


async def test_malformed_and_excess_events_are_refused(api, monkeypatch):
    monkeypatch.setattr("checkerq.grading.progress.MAX_EVENTS", 1)
    job = await leased(api)
    for event in (
        {"command": "DANCED"},
        {"command": "TASK"},
        TASK | {"task_state": "BORED"},
        TASK | {"command": "STARTED"},
    ):
        refused(await post(api, job, **event), 400)
    await say(api, job, "STARTED")
    assert refused(await post(api, job, **TASK), 409)["code"] == "too_many_events"
    await succeed(api, job)
    assert await heard(api, job) == ["STARTED", "FINISHED"]
