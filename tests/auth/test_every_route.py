"""Made from the route table, so a new route is tried without being named here."""

import re

import pytest

from checkerq.auth.access import ACCESS, PUBLIC
from checkerq.auth.principal import Role
from checkerq.core.projects import Project
from checkerq.model import Suspensions
from tests.support import calls
from tests.support.accounts import ACCOUNTS, caller, signed_in
from tests.support.routes import attempt, label, path_of, routes

SECRET = "the course's secret"

REFUSALS = {"/xqueue": (302, 200), "": (401, 403)}
"""By a protocol's prefix: its status for not logged in, and for not allowed."""
NOT_ALLOWED = re.compile("takes the role|No role may|may use only the queues")


def verdict(route, reply):
    anonymous, denied = next(v for k, v in REFUSALS.items() if route.template.startswith(k))
    assert reply.status_code != 500, label(route)
    if reply.status_code == anonymous:
        return "not logged in"
    said = denied != 200 if route.method == "HEAD" else NOT_ALLOWED.search(reply.text)
    return "not allowed" if reply.status_code == denied and said else "admitted"


class Course:
    """A project with something for every route to find."""

    async def fill(self, api):
        self.owner = owner = await signed_in(api, "member")
        calls.ok(await owner.put(calls.QUEUE, json={"note": SECRET}), 201)
        leased = await calls.leased(owner, SECRET, owner="bob")
        await calls.submit(owner, SECRET)
        (plain,) = await calls.post(owner, SECRET)
        self.values = {
            "queue_name": "jobs",
            "project": "course",
            "submission_id": leased["id"],
            "claim_id": leased["lease"],
            "message_id": plain.rpartition("/")[2],
        }
        return self

    async def state(self):
        return (
            calls.ok(await self.owner.get("/v1.1/queues?detailed=true")),
            await calls.listed(self.owner, include_claimed="true"),
            calls.ok(await self.owner.get(f"{calls.QUEUE}/claims/{self.values['claim_id']}")),
        )

    async def withstands(self, api, client):
        """Tries every route, which must neither show nor change anything. Returns the verdicts."""
        client.headers.update({"X-Project-Id": "course", "X-Roles": "admin"})
        before, verdicts = await self.state(), []
        for route in routes(api):
            reply = await attempt(client, route, self.values)
            assert SECRET not in reply.text, label(route)
            while await api.node.grading.erasures.run_once():
                pass
            assert await self.state() == before, label(route)
            verdicts.append((route, verdict(route, reply)))
        return verdicts


@pytest.fixture
async def course(api):
    return await Course().fill(api)


async def test_the_table_and_the_routes_name_the_same_things(api):
    assert {route.name for route in routes(api)} == ACCESS.keys()


async def test_routes_for_operators_take_the_admin_role(api):
    assert {ACCESS[route.name] for route in routes(api) if route.admin} == {frozenset({"admin"})}


@pytest.mark.parametrize("headers", [{}, {"X-Auth-Token": "cq_wrong"}])
@pytest.mark.slow
async def test_nobody_gets_only_the_public_routes(api, course, headers):
    for route, found in await course.withstands(api, caller(api, headers)):
        assert ACCESS[route.name] is PUBLIC or found == "not logged in", label(route)


@pytest.mark.parametrize("role", Role)
async def test_a_role_gets_the_routes_that_the_table_gives_it(api, course, role):
    client = await signed_in(api, role)
    for route in routes(api):
        if ACCESS[route.name] is not PUBLIC:
            expected = "admitted" if role in ACCESS[route.name] else "not allowed"
            reply = await attempt(client, route, course.values)
            assert verdict(route, reply) == expected, label(route)


@pytest.mark.slow
async def test_another_project_sees_and_changes_nothing(api, course):
    await course.withstands(api, await signed_in(api, "member", project="other"))


@pytest.mark.slow
async def test_a_confined_account_is_refused_other_queues(api, course):
    confined = await signed_in(api, "member", queues=["job", "labs/*"])
    for route, found in await course.withstands(api, confined):
        if re.search("{(queue_name|submission_id)", route.template):
            assert ACCESS[route.name] is PUBLIC or found == "not allowed", label(route)
    refused = await confined.post("/checker/v1/erasure", json={"owner": "bob"})
    calls.refused(refused, 403, "the whole project")


@pytest.mark.slow
async def test_a_suspended_project_keeps_only_the_routes_that_finish_its_work(api, course):
    await api.node.tenancy.suspension.suspend("course", "Unpaid.")
    open_routes = set()
    for route in routes(api):
        if "member" in ACCESS[route.name] and route.tenant and route.method != "HEAD":
            reply = await attempt(course.owner, route, course.values)
            if "is suspended. Unpaid." not in reply.text:
                open_routes.add(route.name)
    assert open_routes == {
        *("project.get", "submission.get", "lease.create", "lease.update", "upload.check"),
        *("claim.create", "claim.get", "claim.renew", "claim.release", "message.delete"),
    }


@pytest.mark.slow
async def test_no_route_shuts_an_admin_out_of_a_suspended_project(api, course):
    admin = await signed_in(api, "admin")
    for route in routes(api):
        await api.node.core.projects.edit("course", lambda _: Project(suspensions=Suspensions(1)))
        assert "project_suspended" not in (await attempt(admin, route, course.values)).text


@pytest.mark.parametrize("role", Role)
async def test_only_staff_are_shown_the_token_of_anothers_lease(api, course, role):
    client, token = await signed_in(api, role), course.values["claim_id"]
    held = course.values["submission_id"]
    values, shown = course.values | {"message_id": held, "claim_id": "unknown"}, set()
    for route in (route for route in routes(api) if route.method == "GET"):
        for query in ({"include_claimed": "true", "detailed": "true"}, {"ids": held}):
            reply = await client.get(path_of(route, values), params=query)
            if token in reply.text + str(reply.headers):
                shown.add(route.name)
    assert shown == ({"message.get", "messages.list"} if role in ("admin", "member") else set())


async def test_these_attempts_do_find_the_data_when_its_owner_makes_them(api, course):
    reads = [route for route in routes(api) if route.method == "GET"]
    shown = {
        r.name for r in reads if SECRET in (await attempt(course.owner, r, course.values)).text
    }
    assert shown >= {"queue.get", "messages.list", "message.get", "claim.get", "submission.get"}


@pytest.mark.parametrize("settings", [ACCOUNTS, {}], ids=["accounts", "open"])
async def test_a_route_missing_from_the_table_is_denied_even_to_an_admin(
    make_api, monkeypatch, settings
):
    api = await make_api(settings)
    admin = await signed_in(api, "admin")
    for name in list(ACCESS):
        monkeypatch.delitem(ACCESS, name)
    admin.headers["X-Project-Id"] = "course"
    for route in routes(api):
        # XQueue refuses in the body, which a reply to HEAD lacks.
        if label(route) != "HEAD /xqueue/login":
            assert verdict(route, await attempt(admin, route, {})) == "not allowed", label(route)
