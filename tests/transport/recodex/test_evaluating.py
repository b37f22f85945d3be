"""Jobs from `eval` to their reports, through a real gateway."""

import asyncio
import base64
import io
import json
import zipfile

import pytest
from websockets.exceptions import ConnectionClosedError

from checkerq.storage.lifecycle import MAX_EXCUSES
from tests.support.recodex import HANG, commands, urls_of
from tests.support.stores import sqlite_only


async def test_a_job_is_routed_by_headers_and_followed_to_its_end(site, receiver, listed):
    gateway = await site.start(recodex_api_username="broker", recodex_api_password="s&cret")
    assert await site.api.evaluate("early") == ["reject", "No worker is connected."]
    unfit = [
        await site.worker("wrong group", "slow", "env=c", "env=java", "threads=16"),
        await site.worker("one language", "fast", "env=c", "threads=16"),
        await site.worker("few threads", "fast", "env=c", "env=java", "threads=3"),
    ]
    fit = await site.worker("fit", "fast", "env=c", "env=java", "threads=16")
    decision, reason = await site.api.evaluate("exotic", "hwgroup=fast", "env=cobol")
    assert (decision, "cobol" in reason, "fast" in reason) == ("reject", True, False)

    async with gateway.files() as files, gateway.monitor("/ws") as browser, asyncio.timeout(HANG):
        await browser.send("student_1")
        paths = (await files.post("/submissions/student_1", files={"main.c": b"int x;"})).json()
        urls = [gateway.url + paths["archive_path"], gateway.url + paths["result_path"]]
        headers = ("hwgroup=big|fast", "env=c", "env=java", "threads=4", "meta.user=ada")
        await site.api.submit("student_1", *headers, urls=urls)

        assert await fit.job() == ["student_1", *urls]
        archive = zipfile.ZipFile(io.BytesIO((await files.get(urls[0])).content))
        assert archive.read("main.c") == b"int x;"
        await fit.progress("DOWNLOADED")
        assert json.loads(await browser.recv()) == {"command": "DOWNLOADED"}
        running = (await listed())["student_1"]
        assert (running["state"], running["checker"][:4]) == ("LEASED", "fit ")
        await fit.progress("TASK", "compile", "COMPLETED")
        await files.put(urls[1], content=b"results")
        await fit.progress("FINISHED")
        await fit.done()
        rest = [json.loads(text) async for text in browser]
        assert (await files.get(urls[1])).content == b"results"

    task = {"command": "TASK", "task_id": "compile", "task_state": "COMPLETED"}
    assert (rest, browser.close_code) == ([task, {"command": "FINISHED"}], 1000)
    assert await gateway.history("student_1") == [{"command": "DOWNLOADED"}, *rest]
    assert await site.reports(1) == {"job-status/student_1": {"status": "OK"}}
    login = receiver.received[0].headers["authorization"].removeprefix("Basic ")
    assert base64.b64decode(login) == b"broker:s&cret"
    assert all(worker.jobs.empty() for worker in unfit)
    (job,) = (await listed()).values()
    assert (job["type"], job["state"]) == ("recodex", "SUCCESS")
    assert job["payload"]["meta"] == {"user": "ada"}
    assert await site.api.stats() == {
        "queued-jobs": 0,
        "evaluated-jobs": 1,
        "failed-jobs": 0,
        "jobs-in-progress": 0,
        "worker-count": 4,
        "idle-worker-count": 4,
        "is-frozen": 0,
    }


async def test_a_silent_workers_job_passes_to_another(site, listed):
    gateway = await site.start(recodex_liveness=20)
    first = await site.worker("first")
    await site.api.submit("job")
    await first.job()
    await first.progress("STARTED")
    second = await site.worker("second")
    first.silent = True
    assert await second.job() == ["job", *urls_of("job")]

    first.silent, intros = False, first.intros
    await first.known()
    assert first.intros > intros
    await first.done("FAILED", "too late to count")
    await site.api.submit("next")
    assert (await first.job())[0] == "next"
    await second.progress("STARTED")
    await second.done()

    assert commands(await gateway.history("job")) == ["STARTED", "ABORTED", "STARTED", "FINISHED"]
    assert await site.reports(1) == {"job-status/job": {"status": "OK"}}
    attempts = [(a["checker"].split()[0], a["ending"]) for a in (await listed())["job"]["attempts"]]
    assert attempts == [("first", "failed"), ("second", "settled")]


async def test_internal_errors_spend_the_failure_budget_and_failed_ends_a_job_at_once(site, listed):
    gateway = await site.start()
    worker = await site.worker("only")
    await site.api.submit("unlucky")
    await site.api.submit("broken")
    for attempt in range(1, MAX_EXCUSES + 4):
        assert (await worker.job())[0] == "unlucky"
        await worker.done("INTERNAL_ERROR", f"no disk {attempt}")
    assert (await worker.job())[0] == "broken"
    await worker.done("FAILED", "a&b=č\n".encode() + b"\xff")

    assert await site.reports(2) == {
        "job-status/unlucky": {
            "status": "FAILED",
            "message": "The job failed too many times. The last error was: no disk 13",
        },
        "job-status/broken": {"status": "FAILED", "message": "a&b=č\n\ufffd"},
    }
    assert commands(await gateway.history("unlucky")) == ["FAILED", "FINISHED"]
    states = {name: job["state"] for name, job in (await listed()).items()}
    assert states == {"unlucky": "EXPIRED", "broken": "ERROR"}
    await site.api.sees("failed-jobs", 2)


@sqlite_only
async def test_a_worker_that_pings_and_never_finishes_loses_its_job(site):
    await site.start(recodex_max_run_seconds=1, grading_max_attempts=1)
    await site.worker("hung")
    await site.api.submit("job")
    assert "more than 1 seconds" in (await site.reports(1))["job-status/job"]["message"]
    assert (await site.api.stats())["idle-worker-count"] == 0


@sqlite_only
async def test_the_gateway_outlasts_peers_that_misbehave(site, listed, receiver):
    gateway = await site.start()
    worker, stranger = await site.worker("good"), site.peer(gateway.workers)
    bad = [[b""], [b"\xff"], ["eval"], ["eval", "id", "x"], ["init"], ["done", "id", "MAYBE", ""]]
    for frames in bad:
        await site.api.send(*frames)
        await stranger.send(*frames)
    await stranger.send("ping")
    assert await stranger.receive() == ["intro"]
    await site.api.stats()
    assert gateway.output.count("Dropped a malformed message") == 2 * len(bad)

    async with gateway.monitor() as browser:
        await browser.send(b"binary")
        with pytest.raises(ConnectionClosedError, match="4400"):
            await browser.recv()

    foreign = {"type": "sum", "payload": "2 + 2", "callback": receiver.url}
    posted = await listed.client.post("/queue/recodex/submission", json=foreign)
    ended = await listed.client.get(posted.headers["location"], params={"wait": HANG})
    assert ended.json()["state"] == "ERROR"

    await worker.send("done", "earlier", "OK", "")
    await worker.send("progress", "earlier", "FINISHED")  # Must not make it look busy.
    await worker.send("init", "another-group")
    await site.reports(1)
    await site.api.submit("job", "hwgroup=common")
    await worker.job()
    await worker.done()
    reports = await site.reports(2)
    assert reports["job-status/job"] == {"status": "OK"}
    assert "different headers" in reports["error"]["message"]
    assert await asyncio.to_thread(gateway.stop) == 0
    # A user's callback is for a server to send, under that server's guard.
    (callback,) = (await listed.client.get(posted.headers["location"])).json()["deliveries"]
    assert callback["tries"] == 0
