"""A worker's session, driven step by step in process."""

import asyncio
from unittest.mock import AsyncMock

import pytest

from checkerq.grading.leases import HeldLease
from checkerq.grading.progress import Event, events_of
from checkerq.grading.submissions import NewSubmission
from checkerq.model import PROGRESS, Status
from checkerq.transport.recodex.frames import Done, Eval, Init, Progress, Verdict
from checkerq.transport.recodex.jobs import ACCOUNT, document
from checkerq.transport.recodex.payload import job_in
from checkerq.transport.recodex.session import WorkerSession
from tests.support.stores import sqlite_only


async def leased(jobs, send):
    session = WorkerSession(jobs, send, (), 60)
    session.receive(Init("group", ()))
    assert await session.next_job() is None
    return session, await session.next_job()


async def test_a_submission_that_is_no_job_fails_and_is_not_counted_as_a_job(api, jobs_on):
    jobs = jobs_on(api)
    other = NewSubmission(type="essay", payload=document({}), base_url="")
    await jobs.grading.submissions.submit(jobs.key, other)
    session, message = await leased(jobs, AsyncMock())
    await (await session.grade(message))()
    assert (await jobs.grading.submissions.get(jobs.key, message.id)).status is Status.FAILED
    assert not jobs.ended


async def test_a_worker_that_leaves_before_it_is_sent_a_job_costs_it_no_attempt(api, jobs_on):
    jobs, send = jobs_on(api), AsyncMock(return_value=True)
    await jobs.submit(Eval("job", (), "archive", "result"))
    session, message = await leased(jobs, send)
    session.leave(silent=True)
    await (await session.grade(message))()
    job = await jobs.find("job")
    assert (job.status, job.failures) == (Status.READY, 0)
    send.assert_not_called()


async def test_a_worker_that_fails_every_job_stops_costing_attempts(api, jobs_on, monkeypatch):
    monkeypatch.setattr("checkerq.grading.breaker.FIRST_PAUSE", 0)
    jobs, names = jobs_on(api), "abcde"
    for name in names:
        await jobs.submit(Eval(name, (), "archive", "result"))
    session, message = await leased(jobs, AsyncMock(return_value=True))
    for name in names:
        session.receive(Done(name, Verdict.INTERNAL_ERROR))
        await (await session.grade(message))()
        message = name != names[-1] and await session.next_job()
    assert [(await jobs.find(name)).failures for name in names] == [1, 1, 0, 0, 0]


async def answer(session, message, verdict):
    session.receive(Progress(job_id := job_in(message).job_id, Event("FINISHED")))
    session.receive(Done(job_id, verdict))
    await (await session.grade(message))()


@pytest.mark.parametrize("workers", [1, 3])
@sqlite_only
async def test_the_only_job_outlasts_broken_workers(api, jobs_on, clock, workers):
    jobs, sessions = jobs_on(api), []
    await jobs.submit(Eval("job", (), "archive", "result"))
    for turn, verdict in enumerate([Verdict.INTERNAL_ERROR] * 8 + [Verdict.OK]):
        assert (await jobs.find("job")).status is Status.READY
        if turn < workers:
            session, message = await leased(jobs, AsyncMock(return_value=True))
            sessions.append(session)
        else:
            message = await (session := sessions[turn % workers]).next_job()
        await answer(session, message, verdict)
        clock.advance(300)
    job = await jobs.find("job")
    assert (job.status, job.failures) == (Status.SUCCEEDED, 1)


@sqlite_only
async def test_a_job_that_fails_on_a_worker_that_grades_others_uses_attempts(api, jobs_on, clock):
    jobs = jobs_on(api)
    await jobs.submit(Eval("bad", (), "archive", "result"))
    session, message = await leased(jobs, AsyncMock(return_value=True))
    await answer(session, message, Verdict.INTERNAL_ERROR)
    await jobs.submit(Eval("good", (), "archive", "result"))
    await answer(session, await session.next_job(), Verdict.OK)
    clock.advance(300)
    await answer(session, await session.next_job(), Verdict.INTERNAL_ERROR)
    assert (await jobs.find("bad")).failures == 2


async def history(jobs, job_id):
    return events_of(await jobs.core.messages.load_one(await jobs.find(job_id), PROGRESS))


@pytest.mark.parametrize(
    ("verdict", "ending"),
    [(Verdict.OK, ["ENDED", "UPLOADED", "FINISHED"]), (Verdict.INTERNAL_ERROR, ["ABORTED"])],
)
async def test_progress_that_done_overtook_is_kept(api, jobs_on, monkeypatch, verdict, ending):
    monkeypatch.setattr("checkerq.transport.recodex.inbox.LATE_PROGRESS_SECONDS", 1000)
    jobs, send = jobs_on(api), AsyncMock(return_value=True)
    await jobs.submit(Eval("job", (), "archive", "result"))
    session, message = await leased(jobs, send)
    events = [*(Event("TASK", str(n), "COMPLETED") for n in range(100)), *map(Event, ending)]
    session.receive(Progress("job", events[0]))
    session.receive(Done("job", verdict))
    for event in events[1:]:
        session.receive(Progress("job", event))
    await (await session.grade(message))()
    assert await history(jobs, "job") == events
    # A write for each event would leave `done` unstored, and at risk from a crash, for longer.
    assert (await jobs.find("job")).version - message.version < 5


async def test_a_done_that_waits_for_progress_is_stored_when_the_gateway_stops(
    api, jobs_on, monkeypatch
):
    monkeypatch.setattr("checkerq.transport.recodex.inbox.LATE_PROGRESS_SECONDS", 1000)
    jobs, sent = jobs_on(api), asyncio.Event()
    await jobs.submit(Eval("job", (), "archive", "result"))
    session, message = await leased(jobs, AsyncMock(side_effect=lambda *_: sent.set() or True))
    grading = asyncio.create_task(session.grade(message))
    await sent.wait()
    session.receive(Done("job", Verdict.OK))
    session.leave(silent=False)
    await (await grading)()
    assert (await jobs.find("job")).status is Status.SUCCEEDED


async def test_a_job_that_was_uploaded_is_not_run_again_when_its_lease_lapses(api, jobs_on, clock):
    jobs, send = jobs_on(api), AsyncMock(return_value=True)
    await jobs.submit(Eval("job", (), "archive", "result"))
    _, message = await leased(jobs, send)
    await jobs.grading.leases.report_progress(HeldLease.of(message, ACCOUNT), Event("UPLOADED"))
    clock.advance(61)
    session, message = await leased(jobs, send)
    assert await session.grade(message) is None
    assert (await jobs.find("job")).status is Status.SUCCEEDED
    send.assert_not_called()


async def test_an_earlier_runs_result_does_not_finish_a_job(api, jobs_on):
    jobs, request = jobs_on(api), Eval("job", (), "archive", "http://files/results/job.zip")
    for uploads in (True, False):
        await jobs.submit(request)
        _, message = await leased(jobs, AsyncMock())
        await jobs.note_result("job.zip" if uploads else "job.log")
        assert await jobs.finish_if_uploaded(message) is uploads
