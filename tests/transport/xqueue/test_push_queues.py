import asyncio
import json
import secrets
from contextlib import closing, nullcontext
from unittest.mock import AsyncMock

import pytest

from checkerq.core.long_polls import Wait
from checkerq.delivery.http import Undelivered
from checkerq.errors import Unavailable
from checkerq.grading import breaker
from checkerq.grading.leases import HeldLease, LeaseRequest
from checkerq.grading.push import HOLD_SECONDS
from checkerq.model import QueueKey
from checkerq.storage.lifecycle import MAX_EXCUSES
from checkerq.transport.xqueue import pages
from tests.support import calls
from tests.support import lms as xq
from tests.support.lms import GRADE, Site
from tests.support.stores import sqlite_only


@pytest.fixture
def grader(make_api):
    """It closes before the nodes do, so that none waits for a reply that is held back."""
    with closing(Site(GRADE).start()) as site:
        yield site


async def subscribe(api, grader, **push):
    body = {"endpoint": grader.url, "push": push}
    return calls.ok(await api.post(f"{calls.CHECKER_QUEUE}/subscription", json=body), 201)


async def settled(api, submission):
    return calls.ok(await api.get(submission["url"], params={"wait": 20}))


async def test_the_grader_is_posted_the_work_and_its_reply_goes_to_the_lms(make_api, lms, grader):
    api = await make_api({"delivery.credentials": [grader.url.replace("//", "//a:b@")]})
    await subscribe(api, grader)
    await api.node.pusher.run_once()
    await xq.submit(api, lms.url, xq.answer(), files={"a.py": b"pass"})
    (callback,) = await lms.received(1)
    assert (callback.grade, callback.headers["Authorization"]) == (GRADE, None)
    (post,) = grader.posts
    work = json.loads(post.body)
    assert work.keys() == {"xqueue_body", "xqueue_files"}
    assert (work["xqueue_body"], post.headers["Authorization"]) == (xq.answer(), "Basic YTpi")
    assert await xq.downloads(api, work) == {"a.py": b"pass"}


async def test_concurrency_is_for_all_nodes_together(make_api, grader, clock):
    one, two = await make_api(), await make_api()
    grader.answering.clear()
    await subscribe(one, grader, concurrency=2, timeout=600)
    submissions = [await calls.submit(two, n) for n in range(5)]
    for _ in range(4):
        await one.node.pusher.run_once()
        await two.node.pusher.run_once()
        await grader.received(2)
        clock.advance(HOLD_SECONDS * 0.6)
    assert (await xq.length(two), len(grader.posts)) == (3, 2)
    grader.answering.set()
    assert {(await settled(one, s))["state"] for s in submissions} == {"SUCCESS"}
    assert len(grader.posts) == 5


async def test_a_failing_grader_is_tried_again_until_the_learner_is_told(make_api, lms, grader):
    api = await make_api({"grading.retry_delay": 0})
    grader.respond = lambda post: (500, GRADE)
    await subscribe(api, grader)
    await xq.submit(api, lms.url)
    await api.node.pusher.run_once()
    assert "capa_alert" in (await lms.received(1))[0].grade
    assert len(grader.posts) == MAX_EXCUSES + 3


async def test_a_later_try_can_succeed_and_the_failures_are_recorded(make_api, grader):
    api = await make_api({"grading.retry_delay": 0, "grading.max_result_bytes": 256})
    replies = [(503, ""), (200, "x" * 257), (200, GRADE)]
    grader.respond = lambda post: replies.pop(0)
    await subscribe(api, grader)
    await api.node.pusher.run_once()
    graded = await settled(api, await calls.submit(api))
    assert graded["result"] == json.loads(GRADE)
    assert "status 503" in graded["attempts"][0]["error"]
    assert "longer than 256" in graded["attempts"][1]["error"]


async def test_an_unusable_reply_is_a_failed_try_and_a_damaged_one_is_repaired(
    make_api, lms, grader
):
    api = await make_api({"grading.retry_delay": 0})
    replies = [xq.grade(score="high"), xq.grade(msg="\x1b[32mGood")]
    grader.respond = lambda post: (200, replies.pop(0))
    await subscribe(api, grader)
    await xq.submit(api, lms.url, xq.answer())
    await api.node.pusher.run_once()
    assert json.loads((await lms.received(1))[0].grade)["msg"] == "Good"
    (listed,) = calls.ok(await api.get(f"{calls.CHECKER_QUEUE}/submission"))["submissions"]
    assert "score must be a number" in (await calls.read(api, listed))["attempts"][0]["error"]


async def test_a_silent_grader_is_given_up_on_after_its_timeout(make_api, grader):
    api = await make_api({"grading.max_attempts": 1})
    grader.answering.clear()
    await subscribe(api, grader, timeout=1)
    await api.node.pusher.run_once()
    graded = await settled(api, await calls.submit(api))
    assert "within 1 seconds" in graded["attempts"][0]["error"]


async def test_another_node_takes_over_from_one_that_is_stopping(make_api, grader, clock):
    one, two = await make_api(), await make_api()
    await subscribe(one, grader)
    await one.node.pusher.run_once()
    one.node.drain()
    clock.advance(HOLD_SECONDS + 1)
    await one.node.pusher.run_once()
    await two.node.pusher.run_once()
    assert (await settled(two, await calls.submit(two)))["state"] == "SUCCESS"


async def test_unsubscribing_finishes_the_work_in_hand_and_takes_no_more(api, grader):
    grader.answering.clear()
    subscription = await subscribe(api, grader)
    first, _ = [await calls.submit(api, n) for n in range(2)]
    await api.node.pusher.run_once()
    await grader.received(1)
    calls.ok(await api.delete(subscription["url"]), 204)
    await api.node.pusher.run_once()
    grader.answering.set()
    assert (await settled(api, first))["state"] == "SUCCESS"
    assert (await xq.pull(api))["xqueue_body"] == "1"


async def test_a_reply_is_stored_though_storage_fails_at_first(api, grader, monkeypatch):
    change, outages = api.node.store.change, [Unavailable("Down."), Unavailable("Down.")]

    async def flaky(*arguments):
        if outages:
            raise outages.pop()
        return await change(*arguments)

    monkeypatch.setattr(api.node.store, "change", flaky)
    await subscribe(api, grader)
    await api.node.pusher.run_once()
    graded = await settled(api, await calls.submit(api))
    assert (graded["state"], graded["failures"], len(grader.posts), outages) == (
        "SUCCESS",
        0,
        1,
        [],
    )


@pytest.fixture
def short_pauses(monkeypatch):
    monkeypatch.setattr(breaker, "FIRST_PAUSE", 0.01)
    monkeypatch.setattr(breaker, "LONGEST_PAUSE", 0.01)


async def test_a_grader_whose_port_is_closed_costs_no_attempt(make_api, short_pauses, monkeypatch):
    with closing(Site(GRADE)) as grader:
        api = await make_api()
        http, probes = api.node.outbox.http, asyncio.Queue()
        probe = http.status_of
        monkeypatch.setattr(http, "status_of", lambda url: probes.put_nowait(url) or probe(url))
        await subscribe(api, grader, concurrency=3)
        submissions = [await calls.submit(api, n) for n in range(10)]
        await api.node.pusher.run_once()
        for _ in range(20):
            await probes.get()
        (checker,) = calls.ok(await api.get("/checker/v1/checker"))["checkers"]
        assert checker["name"].startswith("push to")
        assert checker["unhealthy"]
        grader.start()
        graded = [await settled(api, submission) for submission in submissions]
    assert {(s["state"], s["failures"]) for s in graded} == {("SUCCESS", 0)}
    assert sum(len(s["attempts"]) for s in graded) <= 13


@pytest.mark.parametrize(("status", "most_failures"), [(404, 0), (429, 0), (502, 0), (500, 2)])
async def test_a_grader_that_fails_every_job_for_a_time_fails_no_submission(
    make_api, grader, short_pauses, status, most_failures, clock
):
    api = await make_api()
    grader.respond = lambda post: (status, "") if len(grader.posts) <= 12 else (200, GRADE)
    await subscribe(api, grader)
    submissions = [await calls.submit(api, n) for n in range(4)]
    await api.node.pusher.run_once()
    while len(grader.posts) < 16:
        # Retry delays pass only while nothing is leased, so that no lease lapses.
        counts = calls.ok(await api.get(f"{calls.CHECKER_QUEUE}?detailed=true"))
        clock.advance(0 if counts["length"] or counts["leased"] else 10)
    graded = [await settled(api, submission) for submission in submissions]
    assert {s["state"] for s in graded} == {"SUCCESS"}
    assert sum(s["failures"] for s in graded) == most_failures


async def test_a_job_that_brings_its_grader_down_still_ends(make_api, grader, short_pauses):
    api = await make_api({"grading.retry_delay": 0})
    grader.respond = lambda post: (502, "")
    await subscribe(api, grader)
    await api.node.pusher.run_once()
    graded = await settled(api, await calls.submit(api))
    assert (graded["reason"], len(grader.posts)) == ("attempts", MAX_EXCUSES + 3)


@pytest.mark.parametrize("reply", [(500, ""), (200, "<p>Back soon</p>"), (200, "")])
async def test_the_only_submission_of_a_quiet_queue_outlasts_a_broken_grader(
    make_api, grader, reply
):
    api = await make_api({"grading.retry_delay": 0})
    grader.respond = lambda post: reply if len(grader.posts) <= 8 else (200, GRADE)
    await subscribe(api, grader)
    await api.node.pusher.run_once()
    answer = {"type": "coderesponse", "payload": {"student": "YQ==", "problem": "p"}}
    sent = calls.ok(await api.post(f"{calls.CHECKER_QUEUE}/submission", json=answer), 201)
    graded = await settled(api, sent)
    assert (graded["state"], graded["failures"], len(grader.posts)) == ("SUCCESS", 1, 9)


@pytest.mark.parametrize("kind", ["essay", "legacy"])
@sqlite_only
async def test_a_maintenance_page_delays_a_grade_for_as_long_as_it_is_served(
    make_api, lms, grader, short_pauses, kind, monkeypatch
):
    monkeypatch.setattr("checkerq.grading.push._STEP_ASIDE", 0)
    api, tries = await make_api(), MAX_EXCUSES + 4
    grader.get = lambda: (200, f"<div>Back soon. Request {secrets.token_hex(8)}1</div>")
    grader.respond = lambda post: grader.get() if len(grader.posts) <= tries else (200, GRADE)
    await subscribe(api, grader)
    await (xq.submit(api, lms.url) if kind == "legacy" else calls.submit(api))
    await api.node.pusher.run_once()
    (listed,) = calls.ok(await api.get(f"{calls.CHECKER_QUEUE}/submission"))["submissions"]
    graded = await settled(api, listed)
    assert (graded["result"], graded["failures"]) == (json.loads(GRADE), 0)
    assert "web page" in graded["attempts"][0]["error"]


async def test_only_the_start_of_a_huge_page_is_compared(monkeypatch):
    compared = []
    monkeypatch.setattr(pages, "_same_page", lambda *texts: compared.extend(map(len, texts)))

    async def get():
        return "word " * 800_000

    await pages.refuse_page("<p>Good</p>", get)
    assert compared == [11, 128 << 10]


@sqlite_only
async def test_a_graders_one_error_page_does_not_let_a_job_block_the_queue(
    api, grader, short_pauses, clock
):
    grader.get = lambda: (200, "<h1>Error</h1>")
    grader.respond = lambda post: grader.get() if b"bad" in post.body else (200, GRADE)
    await subscribe(api, grader)
    bad = await calls.submit(api, "bad")
    await api.node.pusher.run_once()
    assert (await settled(api, await calls.submit(api, "good")))["state"] == "SUCCESS"
    clock.advance(1)
    assert (await settled(api, await calls.submit(api, "good")))["state"] == "SUCCESS"
    clock.advance(60)
    assert (await settled(api, await calls.submit(api, "good")))["state"] == "SUCCESS"
    # Its second try is one of the limited number that are excused.
    (stored,) = await api.node.store.get(QueueKey("default", "jobs"), [bad["id"]])
    assert (stored.handouts, stored.excuses, stored.failures) == (2, 1, 0)


@sqlite_only
async def test_a_job_that_alone_gets_a_web_page_ends_with_no_result(make_api, grader, short_pauses):
    api = await make_api({"grading.retry_delay": 0})
    grader.respond = lambda post: (200, "<html><body>Request rejected</body></html>")
    await subscribe(api, grader)
    await api.node.pusher.run_once()
    graded = await settled(api, await calls.submit(api))
    assert (graded["reason"], len(grader.posts)) == ("attempts", MAX_EXCUSES + 3)


@pytest.mark.parametrize(
    ("reply", "is_page"),
    [
        ("\ufeff\n<!DOCTYPE HTML>", True),
        ("<?xml version='1.0'?>\n<!-- a\nb --><html lang='en'>", True),
        ("<h1>Back soon</h1>", True),
        ("<p>Good</p>", False),
        ("<?xml version='1.0'?><header><title>A</title></header>", False),
        ('"<html></html>"', False),
        ("<3", False),
        ("", False),
    ],
)
async def test_a_graders_own_markup_is_not_taken_for_a_page(reply, is_page):
    with pytest.raises(Undelivered) if is_page else nullcontext():
        await pages.refuse_page(reply, AsyncMock(return_value=""))


def test_a_repeated_failure_counts_only_if_the_grader_has_worked_in_between():
    circuit, error = breaker.Breaker("push", None, None), Undelivered("It failed.", 500)
    blames = [circuit.failed("a", error), circuit.failed("a", error)]
    assert circuit.cause is None
    circuit.succeeded()
    blames.append(circuit.failed("a", error))
    assert [blame.name for blame in blames] == ["SUBMISSION", "UNKNOWN", "SUBMISSION"]


async def test_the_delay_grows_after_each_excused_failure(api, clock):
    leases, delays = api.node.grading.leases, []
    await calls.submit(api)
    for _ in range(3):
        request = LeaseRequest(account="")
        (message,) = await leases.lease(QueueKey("default", "jobs"), request, Wait())
        await leases.hand_back(HeldLease.of(message, ""), "It failed.", excusable=True)
        delays.append(0)
        while not await calls.length(api):
            clock.advance(5)
            delays[-1] += 5
    assert delays == [5, 10, 20]
