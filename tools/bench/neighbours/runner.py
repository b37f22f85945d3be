"""Runs one scenario on a new server, beside the second tenant."""

import asyncio
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress

import aiohttp
import msgspec

from tools.bench.http import Failed
from tools.bench.neighbours import large_content, many_records, slow_services
from tools.bench.neighbours.heavy_tenant import HeavyTenant, heavy_tenant
from tools.bench.neighbours.report import Row, Tally
from tools.bench.neighbours.scenario import Scenario
from tools.bench.site import ROOT, temporary_site
from tools.bench.usage import Processes

SCENARIOS = {
    found.name: found
    for module in (large_content, many_records, slow_services)
    for found in vars(module).values()
    if isinstance(found, Scenario)
}

_STEP_SECONDS = 180

TakeTally = Callable[[], Awaitable[Tally]]


async def run(scenario: Scenario, store: str, scale: float, show: Callable[[Row], None]) -> None:
    with temporary_site(store) as site:
        separate = site.separate_database() if scenario.separate_catalogue else None
        uri = separate[0] if separate else site.database()
        await site.serve(uri, scenario.settings, slow_parts=scenario.slow_parts)
        async with heavy_tenant(site, scale) as heavy:
            if separate:
                heavy.catalogue = separate[1]
                await heavy.add_pool("tenants", site.database(), weight=100)
            async with _second_tenant(site.server.url, scenario.slow_parts) as take_tally:
                async for row in _rows(scenario, heavy, take_tally):
                    show(row)


async def _rows(
    scenario: Scenario, heavy: HeavyTenant, take_tally: TakeTally
) -> AsyncIterator[Row]:
    processes = Processes(heavy.site.server.process.pid)
    processes.take_peak_megabytes()
    # Every row is compared with the new server, so memory that an earlier step kept still counts.
    at_start = processes.megabytes
    if scenario.warm_up:
        # Twice, because more rounds begin while the first one is slow.
        await take_tally()
        await take_tally()
    steps = scenario.steps(heavy)
    step = await anext(steps, None)
    while step:
        name, failure, started = f"{scenario.name}: {step}", "", time.perf_counter()
        heavy.refusals = 0
        try:
            async with asyncio.timeout(_STEP_SECONDS):
                step = await anext(steps, None)
        except (Failed, aiohttp.ClientError, TimeoutError) as error:
            step, cause = None, str(error) or f"not done in {_STEP_SECONDS} s"
            failure = f"{cause}, so the scenario ends here"
        seconds, second, growth = time.perf_counter() - started, await take_tally(), None
        with suppress(FileNotFoundError, ProcessLookupError):
            growth = processes.take_peak_megabytes() - at_start
        yield Row(
            name=name,
            second=second,
            megabytes=growth,
            seconds=seconds,
            refusals=heavy.refusals,
            failure=failure,
        )


@asynccontextmanager
async def _second_tenant(url: str, by_name: bool) -> AsyncIterator[TakeTally]:
    command = [sys.executable, "-m", "tools.bench.neighbours.second_tenant", url]
    pipe, flags = asyncio.subprocess.PIPE, ["--by-name"] if by_name else []
    process = await asyncio.create_subprocess_exec(
        *command, *flags, stdin=pipe, stdout=pipe, cwd=ROOT, limit=1 << 24
    )

    async def read() -> bytes:
        assert process.stdout
        if line := await process.stdout.readline():
            return line
        raise Failed("the second tenant's process ended")

    async def take_tally() -> Tally:
        assert process.stdin
        process.stdin.write(b"\n")
        return msgspec.json.decode(await read(), type=Tally)

    try:
        await read()
        yield take_tally
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()
