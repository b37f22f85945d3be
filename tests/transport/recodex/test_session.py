"""A worker's session, driven step by step in process."""

from unittest.mock import AsyncMock

from checkerq.grading.submissions import NewSubmission
from checkerq.model import Status
from checkerq.transport.recodex.frames import Eval, Init
from checkerq.transport.recodex.jobs import document
from checkerq.transport.recodex.session import WorkerSession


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
