"""Reading and changing a queue's settings through the Checker API, and pausing it."""

from tests.support.calls import (
    CHECKER_QUEUE,
    QUEUE,
    claim,
    lease,
    leased,
    length,
    ok,
    payloads,
    refused,
    submit,
    succeed,
)
from tests.support.polls import park, woken
from tests.support.seeding import queue_at


async def change(api, **settings):
    ok(await api.patch(CHECKER_QUEUE, json=settings), 204)


async def detailed(api):
    return ok(await api.get(f"{CHECKER_QUEUE}?detailed=true"))


async def test_a_change_keeps_the_rest_and_null_restores_the_default(api):
    await api.put(QUEUE, json={"note": None, "big": 10**40, "_retention": 100})
    await change(api, lease_seconds=5, max_attempts=7)
    await change(api, lease_seconds=None)
    assert (await detailed(api))["settings"] == {
        "lease_seconds": 60,
        "max_attempts": 7,
        "retention": 100,
        "require_lease_token": False,
        "max_run_seconds": None,
        "paused": False,
        "max_files": 1000,
        "max_file_bytes": 512 << 20,
        "max_total_file_bytes": 1 << 30,
        "mark_retention": 400 * 86_400,
        **dict.fromkeys(("opens", "closes", "max_submissions", "max_submissions_per_day")),
        "max_submissions_per_month": None,
        "submission_pause": None,
        "pick": "latest",
        "rank_by": None,
        "rank_order": "desc",
    }
    kept = {"note": None, "big": 10**40, "_retention": 100, "_max_attempts": 7}
    assert ok(await api.get(QUEUE)).items() >= kept.items()


async def test_a_bad_setting_is_refused_in_either_protocol(api):
    for name, value in [("paused", "yes"), ("max_run_seconds", 0)]:
        refused(await api.patch(CHECKER_QUEUE, json={name: value}), 400, name)
        refused(await api.put(QUEUE, json={f"_{name}": value}), 400, name)
    refused(await api.patch(CHECKER_QUEUE, json={"pasued": True}), 400, "pasued")


async def test_a_pause_stops_handing_out_on_every_node_and_nothing_else(make_api, clock):
    one, other = await make_api(), await make_api()
    running = await leased(other)
    await change(one, paused=True)
    clock.advance(2)
    await submit(other, "held")
    assert await lease(other) == []
    assert await claim(other) == (None, [])
    assert ok(await other.delete(f"{QUEUE}/messages?pop=1"))["messages"] == []
    assert await length(other) == 0
    ok(await succeed(other, running), 204)

    waiter = await park(other, lease(other, wait=60))
    await change(one, paused=False)
    clock.advance(2)
    assert payloads(await woken(waiter)) == ["held"]


async def test_a_queue_made_again_is_not_paused_on_any_node(make_api, clock):
    one, other = await make_api(), await make_api()
    await change(one, paused=True)
    assert await lease(other) == []
    await one.delete(QUEUE)
    await submit(one, "fresh")
    clock.advance(2)
    assert payloads(await lease(other)) == ["fresh"]


async def test_the_detailed_view_counts_the_work_and_queues_are_listed_that_way(api, clock):
    await succeed(api, await leased(api))
    await leased(api)
    for _ in range(2):
        await submit(api)
        clock.advance(7)
    queue = await detailed(api)
    counts = {"length": 2, "pending": 2, "leased": 1, "submitted": 4, "oldest_wait": 14}
    assert queue.items() >= counts.items()
    assert queue.pop("exists") is True
    assert queue.pop("states")["SUCCESS"] == 1
    for name in "az":
        await submit(api, queue=queue_at(name))
    assert ok(await api.get("/checker/v1/queue?marker=a&limit=1"))["queues"] == [queue]
