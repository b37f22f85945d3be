"""Job ids and reports, in process and on the manual clock."""

import asyncio

import pytest

from checkerq.config.settings import DAY
from checkerq.delivery.http import Undelivered
from checkerq.errors import Conflict, Forbidden
from checkerq.transport.recodex.frames import Eval
from tests.support.receiver import deliver

JOB = Eval("a/job", (("env", "c"),), "archive", "result")


async def cancel(jobs):
    await jobs.grading.submissions.cancel(jobs.key, (await jobs.find(JOB.job_id)).id)


async def test_a_repeated_id_is_one_job_until_that_has_ended(api, jobs_on):
    jobs = jobs_on(api)
    await asyncio.gather(jobs.submit(JOB), jobs.submit(JOB))
    await jobs.submit(JOB)
    first = await jobs.find(JOB.job_id)
    assert (await jobs.core.queues.stats(jobs.key)).posted == 1
    with pytest.raises(Conflict):
        await jobs.submit(Eval(JOB.job_id, JOB.headers, "another archive", "result"))

    await cancel(jobs)
    await jobs.submit(JOB)
    second = await jobs.find(JOB.job_id)
    assert (second.id != first.id, second.outcome) == (True, None)


async def test_a_suspended_project_takes_no_job(api, jobs_on):
    jobs = jobs_on(api)
    await api.node.tenancy.suspension.suspend(jobs.key.project, "Unpaid.")
    with pytest.raises(Forbidden, match="Unpaid"):
        await jobs.submit(JOB)


async def test_any_server_with_the_settings_retries_a_report(make_api, jobs_on, receiver, clock):
    settings = {"recodex.api_url": receiver.origin, "auth": "accounts"}
    first, second, unaware = await make_api(settings), await make_api(settings), await make_api()
    jobs, receiver.status = jobs_on(first), 503
    await jobs.submit(JOB)
    await cancel(jobs)
    await deliver(first)

    receiver.status = 200
    clock.advance(DAY)
    await deliver(unaware)
    assert (await jobs.find(JOB.job_id)).deliveries[0].tries == 1
    await deliver(second)
    assert (await jobs.find(JOB.job_id)).deliveries[0].delivered
    sent = ("/job-status/a%2Fjob", b"status=FAILED&message=The+job+was+cancelled.")
    assert [(request.path, request.body) for request in receiver.received] == [sent, sent]


async def test_the_apis_address_stays_closed_to_users_urls(make_api, receiver):
    api = await make_api({"recodex.api_url": receiver.origin, "auth": "accounts"})
    with pytest.raises(Undelivered, match=r"delivery\.allow"):
        await api.node.outbox.http.post(receiver.url, b"", {})
    assert receiver.received == []
