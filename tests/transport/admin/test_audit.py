import pytest

from checkerq.errors import Unavailable
from checkerq.transport.shared.auditing import is_audited
from tests.support import calls, pools
from tests.support.accounts import ACCOUNTS, PASSWORD, add, caller
from tests.support.calls import CHECKER_QUEUE, ok, refused
from tests.support.marks import configure, graded, regrade
from tests.support.routes import routes
from tests.support.tenants import ADMIN, audit, tenant, traces


async def actions(api, **query):
    return [(r["action"], r["details"]) for r in reversed(await audit(api, **query))]


async def test_it_says_who_did_what_and_keeps_no_secret(make_api, clock, store_uri, tmp_path):
    api = await make_api(ACCOUNTS)
    root = caller(api, {"X-Auth-Token": await add(api, "root", "admin", project="ops")}, "10.0.0.7")
    new = {"name": "ta", "project": "course", "roles": ["member"], "password": PASSWORD}
    key = ok(await root.post(f"{ADMIN}/account", json=new), 201)["key"]
    ta = caller(api, {"X-Auth-Token": key})
    ok(await root.patch(f"{ADMIN}/quota/course", json={"queues": 5}), 204)
    await configure(ta, max_attempts=2)
    ok(await ta.put("/v2/queues/plain", json={"_default_message_ttl": 60, "note": 1}), 201)
    await graded(ta, "ada", 1)
    (regrading,) = await regrade(ta, states=["SUCCESS"])
    ok(await ta.delete(f"/checker/v1/submission/{regrading}"), 204)
    ok(await ta.delete(CHECKER_QUEUE), 204)
    ok(await root.delete(f"{ADMIN}/account/ta"), 204)
    await pools.add_pools(root, tmp_path, far=3)

    account = {"name": "ta", "roles": ["member"], "password": True}
    assert await actions(root, project="course") == [
        ("account.add", account),
        ("quota.set", {"changes": {"queues": 5}}),
        ("queue.put", {"queue": "jobs", "changes": {"max_attempts": 2}}),
        ("queue.put", {"queue": "plain", "changes": {"default_message_ttl": 60}}),
        (
            "submissions.regrade",
            {"queue": "jobs", "selection": {"states": ["SUCCESS"]}, "count": 1},
        ),
        ("submission.cancel", {"submission": regrading, "queue": "jobs"}),
        ("queue.delete", {"queue": "jobs"}),
        ("account.remove", account),
    ]
    pool, _, deletion = (await audit(root))[:3]
    who = [pool[name] for name in ("at", "account", "address", "project", "action")]
    assert who == [clock.now, "root", "10.0.0.7", None, "pool.put"]
    assert (pool["details"]["changes"]["weight"], deletion["account"]) == (3, "ta")
    assert traces([store_uri], key, PASSWORD) == []


@pytest.mark.parametrize("store_uri", ["sqlite"], indirect=True)
async def test_ordinary_work_refusals_and_dry_runs_leave_no_record(api):
    ok(await api.put(calls.QUEUE, json={"note": 1}), 201)
    ok(await api.delete(*await calls.post(api, 1)), 204)
    await graded(api, "ada", 1)
    ok(await api.post(f"{CHECKER_QUEUE}/regrade", json={"dry_run": True}))
    ok(await api.post("/checker/v1/erasure", json={"owner": "ada", "dry_run": True}))
    refused(await api.delete("/checker/v1/queue/unknown"), 404)
    refused(await api.patch(f"{ADMIN}/quota/default", json={"queues": "many"}), 400)
    assert await audit(api) == []


@pytest.mark.parametrize("store_uri", ["sqlite"], indirect=True)
async def test_a_submission_that_is_deleted_on_a_zaqar_route_is_recorded(api):
    first, second, _ = [(await calls.submit(api))["id"] for _ in range(3)]
    ok(await api.delete(f"{calls.QUEUE}/messages/{first}"), 204)
    ok(await api.delete(f"{calls.QUEUE}/messages", params={"ids": second}), 204)
    ok(await api.delete(f"{calls.QUEUE}/messages", params={"pop": 5}))
    assert await actions(api) == [
        ("message.delete", {"queue": "jobs", "submission": first, "cancelled": 1}),
        *[("messages.delete", {"queue": "jobs", "cancelled": 1})] * 2,
    ]


async def test_it_is_read_in_pages_and_ends_with_its_retention(make_api, clock):
    api = await make_api({"audit_retention": 100})
    for number in (1, 2, 3):
        await configure(api, max_attempts=number)
        await configure(tenant(api, "default-2"), max_attempts=number)
        clock.advance(10)
    first = ok(await api.get(f"{ADMIN}/audit", params={"project": "default", "limit": 2}))
    rest = await audit(api, project="default", marker=first["marker"])
    assert [r["details"]["changes"]["max_attempts"] for r in first["records"] + rest] == [3, 2, 1]
    clock.advance(75)
    await api.node.core.audit.run_once()
    assert len(await audit(api)) == 4


@pytest.mark.parametrize("store_uri", ["sqlite"], indirect=True)
async def test_a_record_outlasts_an_outage_and_says_if_the_change_is_in_doubt(api, monkeypatch):
    async def down(*_):
        raise Unavailable("Storage did not answer.")

    await calls.submit(api)
    with monkeypatch.context() as patch:
        patch.setattr(api.node.store.catalogue, "edit", down)
        ok(await api.delete(f"{CHECKER_QUEUE}/submission"), 204)
        refused(await api.patch(f"{ADMIN}/quota/default", json={"queues": 1}), 503)
    await api.node.core.audit.run_once()
    assert await actions(api) == [
        ("queue.purge", {"queue": "jobs", "cancelled": 1}),
        ("quota.set", {"changes": {"queues": 1}, "uncertain": True}),
    ]


@pytest.mark.parametrize("store_uri", ["sqlite"], indirect=True)
async def test_the_routes_of_the_grading_cycle_are_not_audited(api):
    audited = {route.name for route in routes(api) if is_audited(route)}
    assert audited >= {"pool.delete", "flavor.put", "move.start", "project.suspend", "quota.reset"}
    assert not [
        name for name in audited if name.startswith(("lease.", "claim.", "submission.create"))
    ]
