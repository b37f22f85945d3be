"""What goes wrong on a live site, against a real server."""

import asyncio
import json
import time
from contextlib import closing

import httpx

from tests.support import calls
from tests.support import lms as xq
from tests.support.lms import GRADE, Site
from tests.support.server import NO_TLS, until


def connect(server):
    return httpx.AsyncClient(base_url=server.url, trust_env=False, timeout=60, verify=NO_TLS)


async def test_a_grade_outlives_an_lms_outage_and_a_kill(start_server, store_uri):
    # Should the kill land during a try, the next is due soon after this timeout.
    options = {"env": {"CHECKERQ_DELIVERY_TIMEOUT": 2}}
    server = start_server("--store", store_uri, **options)
    with closing(Site()) as lms:
        async with connect(server) as api:
            await xq.submit(api, lms.url, xq.answer())
            assert await xq.put_result(api, await xq.pull(api)) == (0, "")
        client, pending = server.client(), "/checker/v1/delivery?state=pending"
        (failed,) = until(
            lambda: [d for d in client.get(pending).json()["deliveries"] if "error" in d]
        )
        server.kill()

        lms.start()
        async with connect(start_server("--store", store_uri, **options)) as api:
            assert (await lms.received(1))[0].grade == GRADE
            assert await xq.pull(api) is None
            graded = calls.ok(await api.get(f"/checker/v1/submission/{failed['submission']}"))
            assert len(graded["attempts"]) == 1


async def test_only_the_very_same_callback_url_supersedes(server, lms):
    one, two = (f"{lms.url}/".ljust(166, "x") + f"{n}/score_update" for n in (1, 2))
    assert len(one) == 180
    async with connect(server) as api:
        for url, body in ((one, "older"), (two, "other"), (one, "newer")):
            await xq.submit(api, url, body)
        graded = []
        while pulled := await xq.pull(api):
            graded.append(pulled["xqueue_body"])
            await xq.put_result(api, pulled, pulled["xqueue_body"])
    assert graded == ["other", "newer"]
    told = {lms.url + post.path: post.grade for post in await lms.received(2)}
    assert told == {one: "newer", two: "other"}


async def test_an_answer_that_crashes_every_grader_ends_and_holds_nothing_up(server, lms):
    server.client().put(calls.QUEUE, json={"_lease_seconds": 1, "_max_attempts": 2})
    async with connect(server) as api, asyncio.timeout(60):
        for body in ("crash", "a", "b"):
            await xq.submit(api, f"{lms.url}/{body}", body)
        seen = []
        while len(lms.posts) < 3:
            if pulled := await xq.pull(api):
                seen.append(pulled["xqueue_body"])
                if seen[-1] != "crash":
                    await xq.put_result(api, pulled)
            await asyncio.sleep(0.02)
        assert await xq.pull(api) is None
    assert sorted(seen) == ["a", "b", "crash", "crash"]
    told = {post.path: json.loads(post.grade)["correct"] for post in lms.posts}
    assert told == {"/a": True, "/b": True, "/crash": None}


async def test_a_slow_lms_gets_a_burst_of_grades_and_holds_up_no_result(
    start_server, store_uri, lms
):
    env = {"CHECKERQ_DELIVERY_CONCURRENCY": 250, "CHECKERQ_DELIVERY_TIMEOUT": 200}
    server = start_server("--store", store_uri, env=env)
    taken = {}

    def slowly(post):
        time.sleep(3)
        taken[post.path] = post.grade
        return 200, ""

    async def grade(api):
        while pulled := await xq.pull(api):
            assert await xq.put_result(api, pulled, pulled["xqueue_body"]) == (0, "")

    # No callback is answered until every result is in, so a result that waited would hang.
    lms.respond = slowly
    lms.answering.clear()
    # One pool of 500 connections would cost the client far more than the server.
    clients = [
        httpx.AsyncClient(base_url=server.url, trust_env=False, timeout=60, verify=False)
        for _ in range(500)
    ]
    try:
        await asyncio.gather(
            *(xq.submit(api, f"{lms.url}/{n}", str(n)) for n, api in enumerate(clients))
        )
        await asyncio.gather(*map(grade, clients[:20]))
    finally:
        await asyncio.gather(*(api.aclose() for api in clients))
    lms.answering.set()
    await asyncio.to_thread(until, lambda: len(taken) == 500, 120)
    assert taken == {f"/{n}": str(n) for n in range(500)}
    assert len(lms.posts) == 500
