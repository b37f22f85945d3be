import pytest

from checkerq.core.tasks import HOLD_SECONDS, RETRY_AFTER, SETTLING_SECONDS
from checkerq.errors import Unavailable
from checkerq.storage import project_prefix
from checkerq.storage.engine.pool import Pool
from checkerq.tenancy import removal
from tests.support import calls, pools, uploads
from tests.support.accounts import ACCOUNTS, add, signed_in
from tests.support.calls import CHECKER_QUEUE, ok, refused
from tests.support.receiver import deliver
from tests.support.tenants import ADMIN, audit, finish, raw_rows, run, shown, tenant, traces

NAME, CONTENT = "acme/physics", "CONFIDENTIAL"
PROJECT, REPORT = f"{ADMIN}/project/{NAME}", f"{ADMIN}/removal/{NAME}"
KEY = "/checker/v1/project/signing-key"


@pytest.fixture
async def api(make_api):
    return await make_api({**ACCOUNTS, "delivery.allow": ["127.0.0.0/8"]})


@pytest.fixture
async def admin(api):
    return await signed_in(api, "admin", project="ops")


async def fill(api, admin, receiver):
    """Gives the project one of everything. Returns its member."""
    member = await signed_in(api, "member", project=NAME)
    ok(await member.patch("/checker/v1/project", json={"events_queue": f"{CONTENT}-events"}), 204)
    ok(await member.patch(CHECKER_QUEUE, json={"max_attempts": 2}), 204)
    ok(await member.post(KEY))
    ok(await admin.patch(f"{ADMIN}/quota/{NAME}", json={"queues": 9}), 204)
    for body in ({}, {"push": {}}):
        unmade = f"/checker/v1/queue/{CONTENT}{len(body)}/subscription"
        ok(await member.post(unmade, json={"endpoint": receiver.url, **body}), 201)
    ok(await member.post("/v2/queues/jobs/subscriptions", json={"subscriber": receiver.url}), 201)
    large, receiver.status = CONTENT * 1000, 500
    fields = {"payload": large, "owner": CONTENT, "callback": receiver.url}
    ok(await uploads.upload(member, {"a.py": CONTENT.encode()}, **fields), 201)
    (leased,) = await calls.lease(member, checker=CONTENT)
    ok(await calls.succeed(member, leased, large, private=large), 204)
    await calls.submit(member, CONTENT)
    await api.node.grading.registry.join()
    await api.node.store.catalogue.add("a-later-kind", {project_prefix(NAME) + CONTENT: b""})
    await deliver(api)
    ok(await member.post("/checker/v1/erasure", json={"owner": f"{CONTENT} 2"}), 202)
    await add(api, f"{CONTENT}-gone", "checker", project=NAME)
    ok(await admin.delete(f"{ADMIN}/account/{CONTENT}-gone"), 204)
    ok(await admin.put(f"{ADMIN}/suspension/{NAME}", json={"reason": CONTENT}), 204)
    assert (await shown(admin, NAME))["months"]
    return member


async def test_no_trace_is_left_in_any_pool(api, admin, receiver, clock, store_uri, tmp_path):
    neighbour = await signed_in(api, "member", project="acme")
    kept = await calls.submit(neighbour)
    member = await fill(api, admin, receiver)
    await pools.add_pools(admin, tmp_path, far=100)
    admin.headers["X-Project-Id"] = NAME
    await calls.submit(admin, CONTENT * 1000, queue="/checker/v1/queue/far")
    del admin.headers["X-Project-Id"]
    uris = [store_uri, pools.sqlite_uri(tmp_path, "far")]
    assert len({table for table, _ in traces(uris[:1], CONTENT)}) >= 3
    assert traces(uris[1:], CONTENT)

    assert ok(await admin.delete(PROJECT), 202)["done"] is False
    refused(await member.get("/checker/v1/project"), 403, "being removed")
    await finish(api.node.tenancy.removals, clock)
    assert ok(await admin.get(REPORT))["done"] is True

    ((_, only),) = traces(uris, NAME, CONTENT, receiver.origin)
    assert b"project.remove" in only
    assert [(r["action"], r["details"]) for r in await audit(admin, project=NAME)] == [
        ("project.remove", {})
    ]
    tables = [table for uri in uris for table, _ in raw_rows(uri)]
    assert [
        sum(t.startswith(kind) for t in tables) for kind in ("queues", "messages", "parts")
    ] == [1, 1, 0]
    assert (await calls.read(neighbour, kept))["state"] == "PENDING"
    refused(await member.get("/checker/v1/project"), 401)
    refused(await admin.get(PROJECT), 404, "no project")


async def test_the_next_tenant_of_that_name_inherits_nothing(make_api, clock):
    api, other_server = await make_api(), await make_api()
    old, secrets = tenant(other_server, NAME), []
    for _ in range(3):
        assert ok(await old.get("/checker/v1/project"))["events_queue"] is None
        assert ok(await old.get("/checker/v1/checker"))["checkers"] == []
        secrets.append(ok(await old.get(KEY))["key"])
        ok(await old.patch("/checker/v1/project", json={"events_queue": "events"}), 204)
        assert ok(await old.get(KEY))["key"] == secrets[-1]
        # The other server has counted a job, and saves that count only after the removal.
        ok(await calls.succeed(old, await calls.leased(old)), 204)
        await deliver(other_server)
        await other_server.node.grading.registry.join()
        other_server.node.core.tally.collect()
        ok(await api.delete(PROJECT), 202)
        await finish(api.node.tenancy.removals, clock)
        await other_server.node.core.tally.save()
        assert ok(await api.get(f"{ADMIN}/project"))["projects"] == []
    assert len(set(secrets)) == 3


async def test_another_server_finishes_it_wherever_it_was_cut_short(
    make_api, clock, store_uri, monkeypatch
):
    """Each step is done, and then its server dies before it has saved the step."""
    monkeypatch.setattr(removal, "_QUEUES_AT_ONCE", 2)
    api, dying = await make_api(), await make_api()
    for n in range(3):
        await calls.submit(tenant(api, NAME), CONTENT, queue=f"/checker/v1/queue/q{n}")
    step = dying.node.tenancy.removals.step

    async def die_after(task):
        await step(task)
        raise RuntimeError("The server has died.")

    monkeypatch.setattr(dying.node.tenancy.removals, "step", die_after)
    report, left = ok(await dying.delete(PROJECT), 202), set()
    while not report["done"]:
        left.add(report["queues"])
        for server in (dying, api):
            clock.advance(HOLD_SECONDS)
            await server.node.tenancy.removals.run_once()
        report = ok(await api.get(REPORT))
    assert left == {3, 1, 0}
    assert traces([store_uri], CONTENT) == []


async def test_what_another_server_takes_before_it_knows_goes_too(make_api, clock, store_uri):
    api, late = await make_api(), tenant(await make_api(), NAME)
    await calls.submit(late)
    ok(await api.delete(PROJECT), 202)
    await run(api.node.tenancy.removals)
    await calls.submit(late, CONTENT)
    clock.advance(SETTLING_SECONDS)
    refused(await late.put("/v2/queues/new"), 403, "being removed")
    assert await calls.lease(late, checker=CONTENT) == []
    refused(await api.put(f"{ADMIN}/suspension/{NAME}", json={}), 409, "being removed")
    account = {"name": "a", "project": NAME, "roles": ["member"]}
    refused(await api.post(f"{ADMIN}/account", json=account), 403, "being removed")
    await finish(api.node.tenancy.removals, clock)
    assert (ok(await api.get(REPORT))["done"], traces([store_uri], CONTENT)) == (True, [])


@pytest.mark.parametrize("store_uri", ["sqlite"], indirect=True)
async def test_it_waits_for_a_pool_that_is_down_and_says_so(
    make_api, clock, store_uri, monkeypatch
):
    api = await make_api()
    await calls.submit(tenant(api, NAME), CONTENT)

    async def down(*_):
        raise Unavailable("The pool is down.")

    with monkeypatch.context() as patch:
        patch.setattr(Pool, "purge", down)
        ok(await api.delete(PROJECT), 202)
        await finish(api.node.tenancy.removals, clock)
    report = ok(await api.get(REPORT))
    assert (report["done"], report["error"]) == (False, "The pool is down.")
    (trouble,) = ok(await api.get(f"{ADMIN}/attention"))["troubles"]
    assert (trouble["kind"], trouble["project"]) == ("removal", NAME)
    clock.advance(RETRY_AFTER)
    await finish(api.node.tenancy.removals, clock)
    assert (ok(await api.get(REPORT))["done"], traces([store_uri], CONTENT)) == (True, [])


@pytest.mark.parametrize("store_uri", ["sqlite"], indirect=True)
async def test_an_admins_project_and_a_mistyped_one_are_refused(admin):
    assert refused(await admin.delete(f"{ADMIN}/project/ops"), 409)["code"] == "has_admin"
    refused(await admin.delete(f"{ADMIN}/project/OPS"), 404, "Did you mean 'ops'?")
    refused(await admin.get(f"{ADMIN}/removal/ops"), 404, "not being removed")
    assert (await shown(admin, "ops"))["state"] == "active"
