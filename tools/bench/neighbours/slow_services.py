"""Scenarios in which something that the server depends on is slow or down."""

import asyncio
import time
from collections.abc import AsyncIterator

from tools.bench.neighbours.heavy_tenant import CHECKER, HeavyTenant, each, require
from tools.bench.neighbours.scenario import scenario
from tools.bench.slow_parts import CHECK_SECONDS, LOOKING_UP, SLOW_DOMAIN

_WATCH_SECONDS = 3
"""Longer than the server keeps settings in its cache."""


@scenario(warm_up=False)
async def first_use(t: HeavyTenant) -> AsyncIterator[str]:
    """A library that is imported only when it is first needed delays every tenant."""
    yield "callback"
    await t.submit("q", callback=t.receiver.url)
    await t.grade_all("q")
    await t.until_received("/", 1)
    await asyncio.sleep(0.5)
    yield "refusal"
    # A refusal by a schema is what makes a server need jsonschema for the first time.
    await t.submit("code", {"student": "", "problem": "p"}, type="coderesponse")
    (leased,) = await t.lease("code")
    await t.settle(leased, {"correct": "perhaps"}, status=400)


@scenario(slow_parts=True)
async def slow_plug_in(t: HeavyTenant) -> AsyncIterator[str]:
    yield "results"
    await each(range(t.scaled(4)), lambda _: t.submit("q", type="slow"))
    started = time.monotonic()
    await t.grade_all("q")
    require(time.monotonic() - started >= CHECK_SECONDS, "the plug-in was not called")


@scenario(slow_parts=True)
async def slow_dns(t: HeavyTenant) -> AsyncIterator[str]:
    yield "callbacks"
    hosts = [f"host{number}{SLOW_DOMAIN}" for number in range(max(6, t.scaled(60)))]
    await each(hosts, lambda host: t.submit("q", callback=f"http://{host}/"))
    await t.grade_all("q")
    await asyncio.sleep(_WATCH_SECONDS)
    require(LOOKING_UP in t.site.server.output, "the server looked up no slow name")


@scenario()
async def slow_pool(t: HeavyTenant) -> AsyncIterator[str]:
    yield "prepare"
    uri, mongod = await asyncio.to_thread(t.site.separate_database)
    await t.submit("q", callback=t.receiver.stalled_url)
    await t.move("q", uri)
    await t.grade_all("q")
    pending = f"{CHECKER}/delivery?state=pending"
    require((await t.call("GET", pending))["deliveries"], "no delivery is pending")
    yield "deliveries"
    mongod.freeze()
    await each(range(t.scaled(40)), lambda _: t.call("GET", pending, status=503), 40)


@scenario(separate_catalogue=True)
async def failing_catalogue(t: HeavyTenant) -> AsyncIterator[str]:
    yield "prepare"
    await t.submit("q")
    yield "after a pause"
    await t.call("PATCH", f"{CHECKER}/queue/q", {"paused": True})
    t.catalogue.freeze()
    await asyncio.sleep(2 * _WATCH_SECONDS)
    t.catalogue.thaw()
