"""Private results and other owners' work show on no route. New routes are tried by themselves."""

import pytest

from checkerq.auth.principal import Role
from tests.support import calls, lms, uploads
from tests.support.accounts import add, signed_in
from tests.support.calls import CHECKER_QUEUE, ok, refused
from tests.support.marks import column, configure, graded, marks, regrade
from tests.support.receiver import deliver
from tests.support.routes import attempt, label, routes
from tests.support.seeding import queue_at

PRIVATE = {
    "private": {"truth": "SECRET", "F1": 0.987654, "tests": [{"name": "SECRET", "passed": True}]},
    "result_files": uploads.encoded({"report.txt": b"open", "SECRET.log": b"hidden"}),
    "private_files": ["SECRET.log"],
}
GRADE = {"correct": True, "score": 1, "msg": "fine"}
QUERIES = [{}, {"tests": "true", "format": "json"}, {"by": "private.F1"}, {"by": "nothing"}]


def leaks(text):
    return "SECRET" in text or "987654" in text


@pytest.fixture
async def staff(api):
    return await signed_in(api, "member")


@pytest.fixture
async def work(staff):
    """Bob's graded submission, with a private part."""
    leased = await calls.leased(staff, "bob's answer", owner="bob")
    ok(await calls.succeed(staff, leased, GRADE, **PRIVATE), 204)
    return leased


async def replies(api, client, submission):
    values = dict.fromkeys(("submission_id", "message_id"), submission["id"])
    values |= {"queue_name": "jobs", "project": "course", "claim_id": submission["lease"]}
    # Reads go first, because some other routes delete the queue.
    for route in sorted(routes(api), key=lambda route: route.method != "GET"):
        yield route, await attempt(client, route, values)
        for query in QUERIES if route.name == "marks.get" else ():
            for queue in ("jobs", "j*"):
                yield route, await client.get(f"/checker/v1/queue/{queue}/marks", params=query)


@pytest.mark.parametrize("role", Role)
async def test_only_staff_see_a_private_part_and_only_on_two_routes(api, work, role):
    client = await signed_in(api, role)
    shown = {label(route) async for route, reply in replies(api, client, work) if leaks(reply.text)}
    for_staff = {
        "GET /checker/v1/submission/{submission_id}",
        "GET /checker/v1/queue/{queue_name}/marks",
    }
    assert shown == (for_staff if role in ("admin", "member", "reader") else set())


async def test_staff_get_private_files_and_rank_by_private_numbers(api, staff, work):
    found = await calls.read(staff, work)
    assert found["private"] == PRIVATE["private"]
    assert await uploads.downloaded(staff, found["private_files"]) == {"SECRET.log": b"hidden"}
    assert await uploads.downloaded(staff, found["result_files"]) == {"report.txt": b"open"}
    await configure(staff, rank_by="F1")
    assert await column(staff, "rank") == {"bob": 1}
    assert await column(await signed_in(api, "producer"), "rank") == {"bob": None}


async def test_nothing_that_is_sent_out_has_a_private_part(make_api, receiver):
    api = await make_api()
    ok(await api.patch("/checker/v1/project", json={"events_queue": "events"}), 204)
    followed = await calls.submit(api, callback=receiver.url)
    await lms.submit(api, receiver.url, lms.answer())
    for leased in await calls.lease(api, count=2):
        ok(await calls.succeed(api, leased, GRADE, **PRIVATE), 204)
    await deliver(api)
    events = await calls.listed(api, "/v1.1/queues/events")
    stream = (await api.get(followed["progress_url"])).text
    sent = [*(post.body.decode() for post in receiver.received), *map(str, events), stream]
    assert [("fine" in text, leaks(text)) for text in sent] == [(True, False)] * 4 + [
        (False, False)
    ]


async def test_a_private_part_that_cannot_be_kept_is_refused(make_api):
    api = await make_api({"grading.max_result_bytes": 256})
    leased = await calls.leased(api)
    refused(await calls.succeed(api, leased, private_files=["log"]), 400, "'log'", "not sent")
    refused(await calls.succeed(api, leased, private="x" * 250), 413, "private part")
    refused(await calls.update(api, leased, seconds=5, private=1), 400, "private")


async def test_an_owner_finds_no_trace_of_another_on_any_route(api, staff, work):
    waiting = await calls.leased(staff, "bob's next answer", owner="bob")
    ada = await signed_in(api, "producer", owner="ada")
    for submission in (work, waiting):
        before = await calls.read(staff, submission)
        async for route, reply in replies(api, ada, submission):
            assert "bob" not in reply.text, label(route)
            assert not await api.node.grading.erasures.run_once(), label(route)
            assert not leaks(reply.text), label(route)
            if "{submission_id}" in route.template or "{message_id}" in route.template:
                assert reply.status_code in (400, 403, 404), label(route)
        assert await calls.read(staff, submission) == before
    assert await column(staff, "submissions") == {"ada": 2, "bob": 2}


async def test_an_owner_works_with_its_own_submissions(api, staff, work):
    ada = await signed_in(api, "producer", owner="Zoe\u0308")
    mine = await calls.submit(ada)
    (leased,) = await calls.lease(staff)
    ok(await calls.update(staff, leased, state="PENDING", note="KeyError: SECRET"), 204)
    (leased,) = await calls.lease(staff)
    ok(await calls.succeed(staff, leased, GRADE, **PRIVATE), 204)
    seen, listed = await calls.read(ada, mine), await ada.get(f"{CHECKER_QUEUE}/submission")
    assert (seen["owner"], seen["result"], leaks(f"{seen}{listed.text}")) == (
        "Zo\xeb",
        GRADE,
        False,
    )
    assert [row["id"] for row in ok(listed)["submissions"]] == [mine["id"]]
    (mark,) = await marks(ada, by="score")
    assert (mark["id"], mark["value"], "rank" in mark) == (mine["id"], 1, False)
    ok(await ada.delete((await calls.submit(ada, owner="Zo\xeb"))["url"]), 204)
    refused(await ada.get(f"{CHECKER_QUEUE}/marks", params={"owner": "bob"}), 403, "Zo\xeb")


async def test_an_owner_cannot_get_in_anothers_way(api, staff):
    ada, bob = [await signed_in(api, "producer", owner=name) for name in ("ada", "bob")]
    same = {"supersede_key": "k", "headers": {"Idempotency-Key": "k"}}
    theirs, mine = await calls.submit(bob, **same), await calls.submit(ada, **same)
    assert (await calls.read(staff, theirs))["state"] == mine["state"] == "PENDING"
    for field in ({"owner": "bob"}, {"priority": 1}, {"requires": {"a": 1}}, {"exempt": True}):
        body = {"type": "essay", "payload": 1, **field}
        refused(await ada.post(f"{CHECKER_QUEUE}/submission", json=body), 403, *field)


async def test_an_owners_account_has_no_other_role(api):
    with pytest.raises(Exception, match="role producer, and no other"):
        await add(api, "ada", "producer", "reader", owner="ada")


async def test_a_cancellation_by_staff_gives_the_turn_back(api, staff):
    await configure(staff, max_submissions=1)
    ada = await signed_in(api, "producer", owner="ada")
    ok(await staff.delete((await calls.submit(ada))["url"]), 204)
    await graded(staff, "ada", 1)
    refused(await ada.post(f"{CHECKER_QUEUE}/submission", json={"type": "t", "payload": 1}), 403)


async def test_an_owner_cannot_keep_a_mark_by_cancelling_its_regrade(api, staff):
    await graded(staff, "ada", 10)
    url = f"/checker/v1/submission/{(await regrade(staff))[0]}"
    refused(await (await signed_in(api, "producer", owner="ada")).delete(url), 403, "regrade")
    assert await column(staff, "state") == {"ada": "PENDING"}
    ok(await staff.delete(url), 204)


async def test_an_owner_cannot_escape_the_rules_in_a_new_queue(api, staff):
    ada, new = await signed_in(api, "producer", owner="ada"), queue_at("jobs2")
    await configure(staff, max_submissions=1)
    refused(await ada.post(f"{new}/submission", json={"type": "t", "payload": 1}), 404, "jobs2")
    await configure(staff, new, pick="best")
    assert (await calls.submit(ada, queue=new))["queue"] == "jobs2"
