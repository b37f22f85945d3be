"""Scenarios in which the heavy tenant's messages, submissions or files are large."""

import asyncio
import hashlib
import os
import time
from collections.abc import AsyncIterator

import aiohttp
import msgspec

from tools.bench.neighbours.heavy_tenant import CHECKER, MB, HeavyTenant, each, require, text
from tools.bench.neighbours.scenario import PAGE, scenario

_MESSAGE_BYTES = 250_000
_CLEAN_UP_SECONDS = 2
"""No route shows when the server has removed a deleted queue's data, so a step waits this long."""


@scenario({"delivery.retry_for": 0})
async def large_submissions(t: HeavyTenant) -> AsyncIterator[str]:
    count, payload, queue = t.scaled(200), text(2 * MB), f"{CHECKER}/queue/q"
    yield "submit"
    await each(range(count), lambda _: t.submit("q", payload, callback=t.receiver.url))
    yield "list"
    page = await t.get_together(f"{queue}/submission?limit=100")
    require(len(page["submissions"]) == min(count, 100), "the page is not full")
    yield "grade"
    # Every callback fails for good, so that one resend makes all of them fall due together.
    t.receiver.status = 500
    await t.grade_all("q")
    await t.until_received("/", count)
    yield "deliveries"
    while (await t.call("GET", f"{CHECKER}/delivery?state=pending"))["deliveries"]:
        await asyncio.sleep(0.1)
    page = await t.get_together(f"{CHECKER}/delivery?state=failed&limit=200")
    require(len(page["deliveries"]) == min(count, 200), "the page is not full")
    yield "resend"
    t.receiver.status = 200
    await t.call("POST", f"{CHECKER}/delivery/resend")
    await t.until_received("/", 2 * count)
    yield "regrade"
    made = await t.call("POST", f"{queue}/regrade", {"callback": False})
    require(made["count"] == count, f"{made['count']} of {count} were regraded")
    yield "quota usage"
    require((await t.used())["bytes"] >= 2 * MB * count, "the usage is too low")
    yield "delete queue"
    await t.call("DELETE", "/v2/queues/q")
    await asyncio.sleep(_CLEAN_UP_SECONDS)


@scenario()
async def largest_bodies(t: HeavyTenant) -> AsyncIterator[str]:
    count, body = t.scaled(16), text(4 * MB)
    yield "submit at once"
    await each(range(count), lambda _: t.submit("q", body), count)
    yield "progress"
    leases: list[dict[str, str]] = []
    while leased := await t.lease("q", count=PAGE, checker="box"):
        leases += leased

    async def report(held: dict[str, str]) -> None:
        path = f"{CHECKER}/submission/{held['id']}/progress"
        for number in range(50):
            event = {"command": "TASK", "task_id": str(number), "task_state": "COMPLETED"}
            await t.call("POST", path, {**event, "lease": held["lease"]})
        require(len((await t.call("GET", path))["events"]) == 50, "events are missing")

    await each(leases, report, count)
    yield "heartbeats"
    for _ in range(20):
        reply = await t.call("POST", f"{CHECKER}/heartbeat", {"checker": "box", "leases": leases})
        require(not reply["lost"], "a lease was lost")
    yield "results at once"
    await each(leases, lambda held: t.settle(held, body), count)
    yield "read at once"
    await each(leases, lambda held: t.call("GET", f"{CHECKER}/submission/{held['id']}"), count)


@scenario({"limits.min_message_ttl": 1})
async def large_messages(t: HeavyTenant) -> AsyncIterator[str]:
    count, body, queue = t.scaled(2 * PAGE), text(_MESSAGE_BYTES), "/v2/queues/q"
    half = min(PAGE, (count + 1) // 2)
    yield "post"
    await t.call("PUT", queue, {"_max_claim_count": 1, "_dead_letter_queue": "dead"})
    started = time.monotonic()
    posted = await each(range(count), lambda _: t.post("q", body), 16)
    time_to_post = time.monotonic() - started
    yield "list"
    page = await t.get_together(f"{queue}/messages?echo=true&limit={PAGE}")
    require(page["messages"], "the page is empty")
    yield "get by ids"
    # No more ids than these fit in a request line.
    ids = [reply["resources"][0].rpartition("/")[2] for reply in posted[:190]]
    page = await t.get_together(f"{queue}/messages?ids={','.join(ids)}")
    require(len(page["messages"]) == len(ids), "messages are missing")
    yield "claim"
    claims = set()
    while claim := await t.call("POST", f"{queue}/claims?limit={PAGE}"):
        claims.add(f"{queue}/claims/{claim['messages'][0]['claim_id']}")
    await each(claims, lambda path: t.call("GET", path))
    await each(claims, lambda path: t.call("DELETE", path))
    yield "dead letters"
    while await t.total("dead") < count:
        await t.call("POST", f"{queue}/claims?limit={PAGE}", status=204)
        await asyncio.sleep(0.1)
    yield "redrive"
    await t.call("POST", "/v2/queues/dead/redrive", {})
    while await t.total("q") < count:
        await asyncio.sleep(0.1)
    yield "move"
    await t.move("q", t.site.database())
    yield "pop"
    while (left := await t.total("q") - count + half) > 0:
        await t.call("DELETE", f"{queue}/messages?pop={left}")
    yield "purge"
    await t.call("POST", f"{queue}/purge", {"resource_types": ["messages"]})
    require(not await t.total("q"), "messages are left")
    yield "expire"
    # Each ttl is chosen so that all the messages expire within the same second.
    end = time.monotonic() + time_to_post + 1
    await each(
        range(count), lambda _: t.post("brief", body, ttl=max(1, int(end - time.monotonic()))), 16
    )
    while await t.total("brief"):
        await asyncio.sleep(0.2)
    await asyncio.sleep(_CLEAN_UP_SECONDS)


@scenario()
async def tiny_objects(t: HeavyTenant) -> AsyncIterator[str]:
    """Parsed JSON takes many times the memory of its text, most of all for small objects."""

    def objects(size: int) -> msgspec.Raw:
        return msgspec.Raw(b"[%s]" % b",".join([b'{"a":[]}'] * (t.scaled(size) // 9)))

    largest = objects(4 * MB)
    yield "submit"
    await each(range(4), lambda _: t.submit("q", largest))
    yield "grade"
    require(await t.grade_all("q", largest) == 4, "submissions are missing")
    yield "as MessagePack"
    body = objects(_MESSAGE_BYTES)
    await each(range(20), lambda _: t.post("plain", body))
    path = "/v2/queues/plain/messages?echo=true&limit=20"
    await t.get_together(path, Accept="application/x-msgpack")


@scenario()
async def large_files(t: HeavyTenant) -> AsyncIterator[str]:
    block, blocks = os.urandom(MB), t.scaled(305)

    async def content() -> AsyncIterator[bytes]:
        for _ in range(blocks):
            yield block

    def form(files: dict[str, object]) -> aiohttp.FormData:
        data = aiohttp.FormData({"submission": '{"type": "heavy", "payload": 1}'})
        for name, value in files.items():
            data.add_field(name, value, filename=name)
        return data

    yield "upload"
    path = f"{CHECKER}/queue/q/submission"
    (file,) = (await t.call("POST", path, lambda: form({"predictions": content()})))["files"]
    yield "download"
    sent, received = hashlib.sha256(), hashlib.sha256()
    async for chunk in content():
        sent.update(chunk)
    async with t.session.get(file["url"].removeprefix(t.site.server.url)) as response:
        async for chunk in response.content.iter_any():
            received.update(chunk)
    require(received.digest() == sent.digest(), "the file came back changed")
    yield "many files"
    names = [f"Class{number}.java" for number in range(t.scaled(1000))]
    await t.call("POST", path, lambda: form(dict.fromkeys(names, block[:10_000])))
    yield "regrade"
    await t.grade_all("q")
    made = await t.call("POST", f"{CHECKER}/queue/q/regrade", {})
    require(made["count"] == 2, "a submission was not regraded")
    yield "delete queue"
    await t.call("DELETE", "/v2/queues/q")
    await asyncio.sleep(_CLEAN_UP_SECONDS)
