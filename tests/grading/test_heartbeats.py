"""Leases that last while their checker is heard from, up to the queue's limit on run time."""

from tests.support.calls import (
    CHECKER_QUEUE,
    lease,
    leased,
    ok,
    read,
    refused,
    submit,
    succeed,
    update,
)


async def beat(api, *jobs):
    """The codes of the leases that were lost, by id."""
    leases = [{"id": job["id"], "lease": job["lease"]} for job in jobs]
    reply = await api.post("/checker/v1/heartbeat", json={"checker": "box", "leases": leases})
    return {loss["id"]: loss["code"] for loss in ok(reply)["lost"]}


def endings(submission):
    return [attempt["ending"] for attempt in submission["attempts"]]


async def test_heartbeats_on_any_node_keep_a_lease_and_silence_loses_it(make_api, clock):
    one, other = await make_api(), await make_api()
    await submit(one)
    (job,) = await lease(one, checker="box", heartbeat=5)
    for node in (one, other) * 3:
        clock.advance(4)
        assert await lease(other) == []
        assert await beat(node, job) == {}
    clock.advance(5)
    (again,) = await lease(other)
    assert (again["id"], endings(again)) == (job["id"], ["lapsed"])
    assert await beat(one, job) == {job["id"]: "lease_lost"}


async def test_a_heartbeat_names_what_is_lost_and_keeps_only_what_it_lists(api, clock):
    for _ in range(3):
        await submit(api)
    kept, cancelled, left_out = await lease(api, count=3, heartbeat=5)
    await api.delete(cancelled["url"])
    clock.advance(4)
    lost = await beat(api, cancelled, {"id": "nonsense", "lease": "x"}, kept)
    assert lost == {cancelled["id"]: "already_final", "nonsense": "not_found"}
    clock.advance(4)
    assert [job["id"] for job in await lease(api, count=3)] == [left_out["id"]]


async def test_a_lease_has_a_length_or_a_heartbeat_but_not_both(api):
    both = {"seconds": 60, "heartbeat": 5}
    refused(await api.post(f"{CHECKER_QUEUE}/lease", json=both), 400, *both)


async def test_the_limit_on_run_time_ends_a_job_whose_heartbeats_go_on(api, clock):
    await api.patch(CHECKER_QUEUE, json={"max_run_seconds": 10, "max_attempts": 2})
    await submit(api)
    for code in ("time_limit", "already_final"):
        (job,) = await lease(api, heartbeat=5)
        assert job["deadline"] == clock.now + 10
        for _ in range(2):
            clock.advance(4)
            assert await beat(api, job) == {}
        clock.advance(2)
        assert await beat(api, job) == {job["id"]: code}
    ended = await read(api, job)
    assert (ended["state"], endings(ended)) == ("EXPIRED", ["overran", "overran"])


async def test_no_lease_or_extension_passes_the_limit_but_a_late_result_lands(api, clock):
    await api.patch(CHECKER_QUEUE, json={"max_run_seconds": 10})
    job = await leased(api)
    ok(await update(api, job, seconds=600), 204)
    assert (await read(api, job))["expires"] == job["expires"] == clock.now + 10
    clock.advance(10)
    assert refused(await update(api, job, seconds=600), 409)["code"] == "time_limit"
    ok(await succeed(api, job), 204)
