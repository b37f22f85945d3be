import sqlite3
from contextlib import closing

from tests.support.recodex import commands
from tests.support.stores import sqlite_only


async def test_a_killed_gateway_loses_no_job_and_takes_running_ones_back(site, listed):
    gateway = await site.start()
    slow, quick = await site.worker("slow", "a"), await site.worker("quick", "b")
    await site.api.submit("running", "hwgroup=a")
    await site.api.submit("ends-meanwhile", "hwgroup=b")
    await slow.job(), await quick.job()
    await slow.progress("STARTED")
    async with gateway.monitor() as browser:
        await browser.send("running")
        await browser.recv()
    waiting = [f"waiting-{number}" for number in range(3)]
    for job_id in waiting:
        await site.api.submit(job_id, "hwgroup=a")
    await site.api.send("freeze")
    assert await site.api.receive() == ["ack"]
    gateway.kill()

    quick.silent = True
    gateway = await site.start(addresses=gateway.addresses)
    await quick.done()  # Its new connection has not been introduced.
    await slow.known()
    assert await site.api.evaluate("new") == ["reject", "The broker is frozen."]
    assert (await site.api.stats())["queued-jobs"] == len(waiting)
    await slow.progress("ENDED")
    await slow.done()
    for job_id in waiting:
        assert (await slow.job())[0] == job_id
        await slow.done()

    everything = ["running", "ends-meanwhile", *waiting]
    assert await site.reports(5) == {f"job-status/{job}": {"status": "OK"} for job in everything}
    assert commands(await gateway.history("running")) == ["STARTED", "ENDED", "FINISHED"]
    assert [len(job["attempts"]) for job in (await listed()).values()] == [1] * 5
    await site.api.send("unfreeze")
    assert await site.api.receive() == ["ack"]
    await site.api.submit("new")


async def test_a_job_whose_done_was_lost_in_a_crash_ends_if_its_result_was_uploaded(site, listed):
    gateway = await site.start(grading_lease_seconds=3600)
    for name in ("stored", "announced", "unfinished"):
        worker = await site.worker(name, name)
        await site.api.submit(name, f"hwgroup={name}")
        await worker.job()
        await worker.progress("UPLOADED" if name == "announced" else "STARTED")
        async with gateway.monitor() as browser:
            await browser.send(name)
            await browser.recv()
        worker.silent = True
    async with gateway.files() as files:
        assert (await files.put("/results/stored.zip", content=b"results")).status_code == 200
    gateway.kill()

    gateway = await site.start()
    reports = await site.reports(2)
    assert reports == {f"job-status/{name}": {"status": "OK"} for name in ("stored", "announced")}
    assert commands(await gateway.history("stored")) == ["STARTED", "UPLOADED", "FINISHED"]
    assert (await listed())["unfinished"]["state"] == "LEASED"


@sqlite_only
async def test_current_job_alone_moves_a_lease_to_a_workers_new_connection(site, listed):
    await site.start(recodex_liveness=20)
    old = await site.worker("same")
    await site.api.submit("job")
    await old.job()
    new = await site.worker("same", current_job="job")
    old.silent = True
    await site.api.sees("worker-count", 1)
    await new.done()
    assert await site.reports(1) == {"job-status/job": {"status": "OK"}}
    assert (await listed())["job"]["failures"] == 0


@sqlite_only
async def test_a_jobs_ack_and_pong_do_not_wait_for_storage_but_accept_and_a_freeze_do(
    site, store_uri
):
    await site.start()
    worker = await site.worker("only")
    await site.api.submit("first")
    await worker.job()
    with closing(sqlite3.connect(store_uri.removeprefix("sqlite://"), timeout=30)) as rival:
        rival.execute("BEGIN IMMEDIATE")
        await worker.done()
        await site.api.send("unfreeze")
        await site.api.send("eval", "second", "", "archive", "result")
        assert await site.api.receive() == ["ack"]
        await worker.known()
        assert (await site.api.receive())[0] == "reject"  # The only ack was the job's.
    assert (await site.reports(1))["job-status/first"] == {"status": "OK"}
