import pytest

from checkerq.core.tally import SAVED_EVERY
from checkerq.errors import Unavailable
from checkerq.tenancy.attention import LONG_WAIT, SURVEYED_EVERY
from tests.support import calls, pools
from tests.support.accounts import add
from tests.support.calls import CHECKER_QUEUE, DAY, ok, refused
from tests.support.marks import configure
from tests.support.receiver import deliver, graded
from tests.support.tenants import ADMIN, shown, suspend, tenant


async def job(api, clock, seconds, **result):
    leased = await calls.leased(api)
    clock.advance(seconds)
    ok(await calls.update(api, leased, **(result or {"state": "SUCCESS", "result": 1})), 204)


async def fail(api, clock, times):
    for _ in range(times):
        await job(api, clock, 1, state="ERROR", result={})


async def troubles(api, clock):
    clock.advance(SURVEYED_EVERY)
    found = ok(await api.get(f"{ADMIN}/attention"))["troubles"]
    return [(one["kind"], one.get("project"), one.get("queue")) for one in found]


async def test_a_project_is_listed_with_its_work_in_every_pool(api, clock, tmp_path):
    await calls.leased(api)
    await calls.submit(api, "x" * 20_000)
    clock.advance(7)
    await pools.add_pools(api, tmp_path, far=100)
    await calls.submit(api, queue="/checker/v1/queue/far")
    ok(await api.patch(f"{ADMIN}/quota/default", json={"queues": 5}), 204)
    (row,) = ok(await api.get(f"{ADMIN}/project"))["projects"]
    sizes = [row[name] for name in ("state", "queues", "waiting", "leased", "oldest_wait")]
    assert (sizes, row["overrides"], row["quotas"]["queues"]) == (
        ["active", 2, 2, 1, 7],
        {"queues": 5},
        5,
    )
    assert 20_000 < row["bytes"] < 25_000
    api.node.store.pools.open["far"].db.down = True
    partial = await shown(api)
    assert ("'far'" in partial["error"], "waiting" in partial) == (True, False)


async def test_anything_stored_makes_a_project_known(api, receiver):
    await add(api, "lms", project="a/account")
    await calls.lease(tenant(api, "a checker"))
    await calls.submit(tenant(api, "a"))
    ok(await api.patch(f"{ADMIN}/quota/b", json={"queues": 5}), 204)
    ok(await tenant(api, "c").post("/checker/v1/project/signing-key"))
    subscription = {"endpoint": receiver.url}
    ok(await tenant(api, "d").post(f"{CHECKER_QUEUE}/subscription", json=subscription), 201)

    async def names(**query):
        page = ok(await api.get(f"{ADMIN}/project", params={"detailed": False, **query}))
        return [one["name"] for one in page["projects"]]

    assert await names() == ["a", "a checker", "a/account", "b", "c", "d"]
    assert await names(marker="a checker", limit=2) == ["a/account", "b"]
    assert (await shown(api, "a/account"))["accounts"] == 1
    assert refused(await api.get(f"{ADMIN}/project/a-checker"), 404)["similar"] == ["a checker"]


async def test_months_add_up_across_servers_and_restarts(make_api, clock):
    one, two = await make_api(), await make_api()
    await job(one, clock, 10)
    await job(two, clock, 5, state="ERROR", result={})
    ok(await two.delete((await calls.submit(two))["url"]), 204)
    clock.advance(31 * DAY)
    await configure(one, max_attempts=1)
    lapsing = await calls.submit(one)
    await calls.lease(one, seconds=20)
    clock.advance(60)
    assert (await calls.read(two, lapsing))["state"] == "EXPIRED"
    await one.node.core.tally.run_once()
    await two.node.core.tally.close()
    assert (await shown(await make_api()))["months"] == [
        {"month": "2027-02", "jobs": 1, "failed": 1, "run_seconds": 20},
        {"month": "2027-01", "jobs": 2, "failed": 1, "run_seconds": 15},
    ]


@pytest.mark.parametrize("store_uri", ["sqlite"], indirect=True)
async def test_many_jobs_cost_one_write_and_a_repeated_write_counts_once(api, clock, monkeypatch):
    catalogue, tally, writes = api.node.store.catalogue, api.node.core.tally, []
    edit = catalogue.edit

    async def written_but_timed_out(kind, *arguments):
        stored = await edit(kind, *arguments)
        if kind == "tally":
            writes.append(stored)
            if len(writes) == 1:
                raise Unavailable("Storage did not answer.")
        return stored

    monkeypatch.setattr(catalogue, "edit", written_but_timed_out)
    for _ in range(4):
        await job(api, clock, 1)
        await tally.run_once()
    assert writes == []
    clock.advance(SAVED_EVERY)
    with pytest.raises(Unavailable):
        await tally.run_once()
    await job(api, clock, 1)
    assert [month["jobs"] for month in (await shown(api))["months"]] == [5]
    assert len(writes) == 3


async def test_a_submission_is_found_in_whichever_project_has_it(api):
    await calls.submit(tenant(api, "a"))
    wanted = (await calls.submit(tenant(api, "b")))["id"]
    found = ok(await api.get(f"{ADMIN}/submission/{wanted}"))
    assert found == {"id": wanted, "project": "b", "queue": "jobs"}
    for unknown in (wanted[:-12] + "0" * 12, "nonsense"):
        refused(await api.get(f"{ADMIN}/submission/{unknown}"), 404, "No project")


async def test_a_queue_is_failing_until_one_of_its_jobs_gets_a_grade(api, clock):
    async def recent():
        return ok(await api.get("/checker/v1/queue"))["queues"][0]["recent"]

    await job(api, clock, 1)
    await fail(api, clock, 2)
    ok(await api.delete((await calls.submit(api))["url"]), 204)
    assert (await recent(), await troubles(api, clock)) == ({"finished": 3, "failed": 2}, [])
    await configure(api, max_attempts=1)
    await job(api, clock, 1, state="PENDING", error="Crashed.")
    assert (await recent())["failing"].startswith(
        "The last 3 submissions got no grade. Every attempt"
    )
    assert await troubles(api, clock) == [("failing", "default", "jobs")]
    await job(api, clock, 1)
    assert (await recent(), await troubles(api, clock)) == ({"finished": 5, "failed": 3}, [])


async def test_attention_covers_every_project_and_pool(api, receiver, clock, tmp_path, monkeypatch):
    receiver.status = 500
    await graded(tenant(api, "lms-down"), callback=receiver.url)
    await deliver(api)
    for name in ("slow", "slow", "no-checker", "paused", "suspended"):
        await calls.submit(tenant(api, name))
        clock.advance(1)
    await calls.post(tenant(api, "plain"), "A message that nobody has to grade.")
    await configure(tenant(api, "paused"), paused=True)
    await suspend(api, "suspended")
    clock.advance(LONG_WAIT)
    await calls.lease(tenant(api, "slow"))
    await calls.submit(tenant(api, "healthy"))
    await calls.submit(tenant(api, "healthy"))
    await calls.lease(tenant(api, "healthy"))
    await pools.add_pools(api, tmp_path, far=0)
    monkeypatch.setattr(api.node.store.pools.open["far"].db.watch, "failure", "No majority.")
    assert await troubles(api, clock) == [
        ("pool_down", None, None),
        ("slow", "slow", "jobs"),
        ("no_checker", "no-checker", "jobs"),
        ("paused", "paused", "jobs"),
        ("retrying", "lms-down", None),
    ]
