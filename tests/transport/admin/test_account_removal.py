"""Whatever an account has set up to receive or read work ends with it."""

import asyncio
from contextlib import closing
from unittest import mock

import pytest

from checkerq.auth.removal import SECOND_PASS_AFTER
from checkerq.errors import Unavailable
from tests.support import calls, v2
from tests.support import lms as xq
from tests.support.accounts import ACCOUNTS, add, caller, signed_in
from tests.support.calls import CHECKER_QUEUE, ok, refused
from tests.support.commands import Commands
from tests.support.polls import park, woken
from tests.support.receiver import deliver, notify

SETTINGS = ACCOUNTS | {"delivery.allow": "127.0.0.1"}
ADA, SUBSCRIPTIONS = "/admin/v1/account/ada", f"{CHECKER_QUEUE}/subscription"


@pytest.fixture
async def api(make_api):
    return await make_api(SETTINGS)


@pytest.fixture
async def admin(api):
    return await signed_in(api, "admin")


@pytest.fixture
async def ada(api):
    return await named(api, "ada")


@pytest.fixture
def grader(make_api):
    """It closes before the nodes do, so that none waits for a reply that is held back."""
    with closing(xq.Site(xq.GRADE).start()) as site:
        yield site


@pytest.fixture(autouse=True)
def _no_wait_for_other_processes(monkeypatch):
    monkeypatch.setattr("checkerq.core.subscriptions.Subscriptions.propagate", mock.AsyncMock())


async def named(api, name, *roles, **fields):
    return caller(api, {"X-Auth-Token": await add(api, name, *roles, **fields)})


async def subscribe(client, url, **fields):
    return ok(await client.post(SUBSCRIPTIONS, json={"endpoint": url, **fields}), 201)


async def endpoints(api):
    return {one.endpoint async for one in api.node.core.subscriptions.every(None)}


async def second_pass(api, clock):
    clock.advance(SECOND_PASS_AFTER)
    assert await api.node.removal.sweep()


async def test_its_subscriptions_of_every_kind_end_and_others_stay(api, admin, ada, receiver):
    url = receiver.url
    guest = await v2.bearer(api, ada, paths=["subscriptions"], methods=["POST"])
    await subscribe(ada, f"{url}/notice")
    await subscribe(ada, f"{url}/push", push={})
    await v2.subscribe(ada, f"{url}/copy")
    await v2.subscribe(guest, f"{url}/guest")
    notice, copy = await subscribe(admin, f"{url}/1"), await v2.subscribe(admin, f"{url}/2")
    ok(await ada.patch(notice["url"], json={"endpoint": f"{url}/turned"}), 204)
    ok(await ada.patch(copy, json={"subscriber": f"{url}/diverted"}), 204)
    ok(await ada.patch(await v2.subscribe(admin, f"{url}/kept"), json={"ttl": 600}), 204)

    ending = {one["endpoint"] for one in ok(await admin.get(ADA))["subscriptions"]}
    assert ending == await endpoints(api) - {f"{url}/kept"}
    assert len(ending) == 6
    ok(await admin.delete(ADA), 204)
    await v2.post(admin, "after")
    await deliver(api)
    await notify(api)
    assert await endpoints(api) == {f"{url}/kept"}
    assert [request.path for request in receiver.received] == ["/hook/kept"]


async def test_its_grader_gets_no_more_work_and_gives_no_grade(api, admin, ada, grader):
    grader.answering.clear()
    await subscribe(ada, grader.url, push={"concurrency": 2, "timeout": 600})
    await api.node.pusher.run_once()
    sent = await calls.submit(admin)
    await grader.received(1)
    ok(await admin.delete(ADA), 204)

    # The idle loop has not been stopped yet. It leases the job, and must give it up unsent.
    async with asyncio.timeout(20):
        while len((await calls.read(admin, sent))["attempts"]) < 2:
            await asyncio.sleep(0.01)
    await api.node.pusher.run_once()
    grader.answering.set()
    await api.node.pusher.join()
    found = await calls.read(admin, sent)
    assert (found["state"], found["failures"], len(grader.posts)) == ("PENDING", 0, 1)


async def test_subscriptions_can_be_handed_to_an_account_that_may_have_them(
    api, admin, ada, grader, clock
):
    await subscribe(ada, grader.url, push={})
    await add(api, "lms", "producer")
    await add(api, "stranger", project="other")
    await add(api, "confined", queues=["labs"])
    for heir in ("lms", "stranger", "confined", "ada"):
        refused(await admin.delete(ADA, params={"hand_to": heir}), 400)
    refused(await admin.delete(ADA, params={"hand_to": "nobody"}), 404)
    sent = await calls.submit(ada)

    await add(api, "bob", "checker")
    ok(await admin.delete(ADA, params={"hand_to": "bob"}), 204)
    await second_pass(api, clock)
    await api.node.pusher.run_once()
    assert ok(await admin.get(sent["url"], params={"wait": 20}))["state"] == "SUCCESS"
    ok(await admin.delete("/admin/v1/account/bob"), 204)
    assert await endpoints(api) == set()


async def test_its_leases_are_handed_back_at_no_cost_and_its_login_ends(api, admin):
    key = await add(api, "ada", "checker")
    ada, watcher = caller(api, {"X-Auth-Token": key}), caller(api)
    xq.accepted(await xq.login(watcher, "ada", key))
    sent = [await calls.submit(admin, number) for number in range(4)]
    await calls.lease(ada, seconds=40_000)
    await calls.claim(ada, 1)
    await xq.pull(watcher)
    await calls.lease(admin)
    assert ok(await admin.get(ADA))["leases"] == 3

    ok(await admin.delete(ADA), 204)
    found = [await calls.read(admin, one) for one in sent]
    assert [(f["state"], f["failures"]) for f in found] == [("PENDING", 0)] * 3 + [("LEASED", 0)]
    heir = await named(api, "ada", "checker")
    assert refused(await calls.succeed(heir, sent[0]), 409)["code"] == "not_leased"
    assert (await watcher.get("/xqueue/get_submission/?queue_name=jobs")).status_code == 302


async def test_what_an_admin_set_up_in_other_projects_ends_too(api, admin, receiver):
    visitor = await named(api, "ada", "admin", project="ops")
    visitor.headers["X-Project-Id"] = "course"
    await subscribe(visitor, receiver.url)
    held = await calls.leased(visitor)
    ok(await admin.delete(ADA), 204)
    assert (await endpoints(api), (await calls.read(admin, held))["state"]) == (set(), "PENDING")


@pytest.mark.parametrize("ending", [("DELETE", ADA), ("POST", f"{ADA}/rotate")])
async def test_its_signed_urls_end_for_good(api, admin, ada, ending):
    guest, other = await v2.bearer(api, ada, expires="2999-01-01"), await v2.bearer(api, admin)
    assert await v2.contents(guest) == []
    (await admin.request(*ending)).raise_for_status()
    bare = guest.headers["URL-Signature"].removesuffix(".ada")
    for headers in ({}, {"URL-Signature": bare}):
        refused(await guest.get(f"{v2.QUEUE}/messages", headers=headers), 404, "signed URL")
    await admin.delete(ADA)
    await add(api, "ada")
    refused(await guest.get(f"{v2.QUEUE}/messages"), 404, "signed URL")
    assert await v2.contents(other) == []


async def test_its_waiting_long_polls_get_nothing(api, admin, ada):
    held = await calls.leased(admin)
    guest = await v2.bearer(api, ada, paths=["claims"], methods=["POST"])
    requests = [
        ada.post(f"{CHECKER_QUEUE}/lease?wait=60"),
        ada.post("/checker/v1/queue/j*/lease?wait=60"),
        ada.post(f"{v2.QUEUE}/claims?wait=60"),
        ada.get(held["url"], params={"wait": 60}),
        ada.get(f"{held['url']}/progress?wait=60"),
        guest.post(f"{v2.QUEUE}/claims?wait=60"),
        admin.post(f"{CHECKER_QUEUE}/lease?wait=60"),
    ]
    polls = [await park(api, request) for request in requests]
    ok(await admin.delete(ADA), 204)
    await calls.submit(admin)
    ok(await calls.succeed(admin, held), 204)
    assert [(await woken(poll)).status_code for poll in polls] == [401] * 5 + [404, 201]


async def test_a_request_whose_body_arrives_after_the_removal_is_refused(admin, ada, monkeypatch):
    monkeypatch.setattr("checkerq.transport.shared.request.SLOW_BODY_SECONDS", 0)

    async def body():
        yield b"{"
        ok(await admin.delete(ADA), 204)
        yield b"}"

    await calls.submit(admin)
    refused(await ada.post(f"{CHECKER_QUEUE}/lease", content=body()), 401)


async def test_what_it_did_on_a_server_that_still_knew_it_ends_soon_after(
    make_api, api, admin, receiver, clock
):
    ada = await named(await make_api(SETTINGS), "ada")
    await calls.submit(ada)
    ok(await admin.delete(ADA), 204)
    await subscribe(ada, f"{receiver.url}/old")
    (late,) = await calls.lease(ada)

    clock.advance(3)
    namesake = await named(api, "ada")
    await subscribe(namesake, f"{receiver.url}/new")
    kept = await calls.leased(namesake)
    assert not await api.node.removal.sweep()
    await second_pass(api, clock)
    assert await endpoints(api) == {f"{receiver.url}/new"}
    assert [(await calls.read(admin, s))["state"] for s in (late, kept)] == ["PENDING", "LEASED"]
    clock.advance(3600)
    assert not await api.node.removal.sweep()


async def test_an_outage_does_not_stop_a_removal_which_is_finished_later(api, admin, ada, clock):
    await calls.submit(ada)
    (held,) = await calls.lease(ada, seconds=40_000)
    with mock.patch.object(api.node.store, "list_messages", side_effect=Unavailable("Down.")):
        ok(await admin.get(ADA))
        ok(await admin.delete(ADA), 204)
        await second_pass(api, clock)
    refused(await ada.get(CHECKER_QUEUE), 401)
    assert (await calls.read(admin, held))["state"] == "LEASED"
    clock.advance(60)
    await second_pass(api, clock)
    assert (await calls.read(admin, held))["state"] == "PENDING"


async def test_the_only_admin_cannot_remove_itself(api, receiver, clock):
    ada = await named(api, "ada", "admin")
    await subscribe(ada, receiver.url)
    assert refused(await ada.delete(ADA), 409, "only admin")["code"] == "last_admin"
    assert await endpoints(api) == {receiver.url}
    await add(api, "bob", "admin")
    ok(await ada.delete(ADA), 204)


async def test_two_admins_cannot_remove_each_other(api):
    ada, bob = await named(api, "ada", "admin"), await named(api, "bob", "admin")
    remove, both_checked = api.node.accounts.remove, asyncio.Barrier(2)

    async def remove_together(name):
        await both_checked.wait()
        await remove(name)

    with mock.patch.object(api.node.accounts, "remove", remove_together):
        replies = await asyncio.gather(ada.delete("/admin/v1/account/bob"), bob.delete(ADA))
    assert 409 in [reply.status_code for reply in replies]
    assert await api.node.removal.has_admin()


async def test_the_command_lists_what_ends_and_what_it_cannot_attribute(
    make_api, api, ada, store_uri, receiver
):
    anyone = await make_api()
    anyone.headers["X-Project-Id"] = "course"
    await subscribe(anyone, f"{receiver.url}/earlier")
    await subscribe(ada, f"{receiver.url}/own", push={})
    await add(api, "bob", "checker")

    def remove(*words):
        return asyncio.to_thread(Commands(None), "account", "remove", *words, "--store", store_uri)

    ending, _, staying = (await remove("ada", "--dry-run")).partition("stay")
    assert ("/own" in ending, "/earlier" in staying, "signing-key" in staying) == (True,) * 3
    assert "pass to bob" in await remove("ada", "--hand-to", "bob")
    assert "/own" in await remove("bob")
    assert await endpoints(api) == {f"{receiver.url}/earlier"}
