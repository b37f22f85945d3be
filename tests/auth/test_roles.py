"""What each role is for, written out by hand as a check on the table."""

import re

import pytest

from checkerq.auth.access import ACCESS, PUBLIC
from checkerq.auth.principal import Role
from tests.support import calls
from tests.support.accounts import signed_in, status
from tests.support.calls import ok, refused
from tests.support.manual import section

WHO_MAY = {
    "queue.stats": "admin member producer checker reader",
    "submission.get": "admin member producer checker reader",
    "submission.create": "admin member producer",
    "submission.cancel": "admin member producer",
    "messages.post": "admin member producer",
    "lease.create": "admin member checker",
    "lease.update": "admin member checker",
    "claim.create": "admin member checker",
    "message.delete": "admin member checker",
    "messages.list": "admin member reader",
    "messages.delete": "admin member",
    "queue.put": "admin member",
    "queue.delete": "admin member",
    "account.add": "admin",
    "account.rotate": "admin",
    "quota.set": "admin",
    "pool.put": "admin",
    "health.get": "admin",
}


def test_the_key_operations_belong_to_these_roles_and_no_others():
    assert {name: ACCESS[name] for name in WHO_MAY} == {
        name: set(roles.split()) for name, roles in WHO_MAY.items()
    }


def test_the_manuals_table_is_the_real_one():
    head, _, *rows, rest = (
        [cell.strip() for cell in line.split("|")[2:-1]]
        for line in re.findall(r"(?m)^\|.*", section("security", "Roles"))
    )

    def ticked(row):
        return {role for role, cell in zip(head[:-1], row[:-1], strict=True) if cell}

    listed = {name: ticked(row) for row in rows for name in re.findall("`(.+?)`", row[-1])}
    real = {name: roles for name, roles in ACCESS.items() if roles is not PUBLIC}
    assert real.pop("unsupported") == set(Role)
    assert dict.fromkeys(real, ticked(rest)) | listed == real


async def test_no_quota_on_requests_applies_to_an_admin(api):
    admin, member = await signed_in(api, "admin"), await signed_in(api, "member")
    ok(await admin.patch("/admin/v1/quota/course", json={"requests_per_second": 0}), 204)
    refused(await member.get("/checker/v1/queue"), 429)
    visitor = await signed_in(api, "admin", project="ops")
    visitor.headers["X-Project-Id"] = "course"
    for client in (admin, visitor):
        for path in ("/checker/v1/project", "/checker/v1/queue", "/v2/queues", "/admin/v1/account"):
            ok(await client.get(path))
    ok(await admin.patch("/admin/v1/quota/course", json={"requests_per_second": 1}), 204)
    ok(await admin.get("/checker/v1/queue"))
    ok(await member.get("/checker/v1/queue"))


async def test_discovery_and_ping_need_no_credentials(api):
    assert await status(api, path="/") == 300
    assert await status(api, {"X-Forwarded-For": "192.0.2.1"}, "/v1.1/ping") == 204


async def test_a_producer_and_a_checker_get_work_graded(api):
    producer, checker = await signed_in(api, "producer"), await signed_in(api, "checker")
    submission = await calls.submit(producer)
    refused(await calls.succeed(producer, submission), 403, "admin or member or checker")
    await calls.lease(checker)
    ok(await calls.succeed(checker, submission), 204)
    assert (await calls.read(producer, submission))["result"] == "fine"


async def test_roles_add_up(api):
    assert await calls.leased(await signed_in(api, "producer", "checker"))


async def test_a_checker_cannot_report_on_another_accounts_lease(api):
    submission = await calls.leased(await signed_in(api, "member"))
    reply = await calls.succeed(await signed_in(api, "checker"), submission)
    assert refused(reply, 409)["code"] == "lease_lost"


async def test_only_an_admin_chooses_its_project_by_header(api):
    await calls.post(await signed_in(api, "member", project="other"), 1)
    for role, expected in (("admin", ["jobs"]), ("member", [])):
        client = await signed_in(api, role)
        client.headers.update({"X-Project-Id": "other", "X-Roles": "admin"})
        assert await calls.queue_names(client) == expected


async def test_a_confined_account_uses_and_lists_only_its_queues(api):
    member, confined = await signed_in(api), await signed_in(api, queues=["z*", "a?"])
    for name in ("aa", "ab", "z1", "z2"):
        ok(await member.put(f"/v1.1/queues/{name}"), 201)
    await calls.submit(confined, queue="/checker/v1/queue/z/deep")
    assert await calls.queue_names(confined) == ["z/deep", "z1", "z2"]
    assert ok(await confined.get("/v1.1/queues?limit=1"))["queues"][0]["name"] == "z/deep"


async def test_a_confined_account_supersedes_nothing_beyond_its_queues(api, clock):
    member, confined = await signed_in(api), await signed_in(api, queues=["labs"])
    kept = await calls.submit(member, supersede_key="k")
    clock.advance(1)
    await calls.submit(confined, queue="/checker/v1/queue/labs", supersede_key="k")
    assert (await calls.read(member, kept))["state"] == "PENDING"


@pytest.mark.parametrize(
    ("home", "relation"),
    [("/v1.1", "rel/health"), ("/v1.1", "rel/pools"), ("/admin/v1", "rel/accounts")],
)
async def test_only_an_admins_home_document_has_admin_relations(api, home, relation):
    for role in ("admin", "member"):
        reply = await (await signed_in(api, role)).get(home)
        assert (relation in ok(reply)["resources"]) == (role == "admin")
        assert "private" in reply.headers["Cache-Control"]


async def test_a_home_document_offers_only_the_methods_that_the_caller_may_use(api):
    home = ok(await (await signed_in(api, "reader")).get("/v1.1"))
    assert home["resources"]["rel/queue"]["hints"]["allow"] == ["GET"]
