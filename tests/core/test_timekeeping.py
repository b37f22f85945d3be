"""Servers whose machines' clocks disagree, or step."""

import asyncio
from types import SimpleNamespace

import pytest

from checkerq.config.settings import DAY
from checkerq.core import timekeeping
from checkerq.core.timekeeping import AgreedClock, Timekeeper
from checkerq.storage import Store
from tests.support.queue import TestQueue, bodies


@pytest.fixture
async def start(store_uri, clock, monkeypatch):
    """Starts a server whose machine's clock is wrong by its `error`. `clock` is the true time."""
    servers = []

    async def sleep(seconds):
        clock.advance(seconds)
        await tick(*(server for server in servers if server.up), seconds=0)

    async def start(error=0):
        server = SimpleNamespace(error=error, up=False)
        server.now = AgreedClock(lambda: clock() + server.error, clock)
        server.store = Store(store_uri, server.now)
        server.timekeeper = Timekeeper(server.store, server.now)
        server.queue = TestQueue(server.store, server.now)
        servers.append(server)
        await server.timekeeper.join_servers()
        server.up = True
        return server

    async def tick(*running, seconds=1):
        clock.advance(seconds)
        for server in running:
            await server.timekeeper.run_once()
            await server.timekeeper.join()

    monkeypatch.setattr(timekeeping, "asyncio", SimpleNamespace(**vars(asyncio) | {"sleep": sleep}))
    start.tick = tick
    yield start
    for server in servers:
        await server.store.close()


@pytest.mark.parametrize("error", [30, -30, 30 * DAY])
async def test_a_second_server_takes_the_first_ones_time_and_reports_its_skew(
    start, clock, caplog, error
):
    first = await start()
    await first.queue.post("work")
    await first.queue.claim(ttl=20)
    second = await start(error)
    for _ in range(10):
        await start.tick(first, second)
    assert [first.now(), second.now()] == pytest.approx([clock()] * 2, abs=0.2)
    assert await second.queue.claim() == []
    assert [f"{abs(error)} seconds" in message for message in caplog.messages] == [True]


@pytest.mark.parametrize("step", [30 * DAY, -30 * DAY])
async def test_a_step_of_the_clock_is_noticed_and_destroys_or_strands_nothing(start, caplog, step):
    server = await start()
    await server.queue.post("claimed", "waiting", ttl=600)
    server.error = step
    await server.queue.claim(ttl=6)
    for _ in range(4):
        await start.tick(server)
        await server.store.sweep()
    server.error = 0
    for _ in range(3):
        await start.tick(server)
    assert bodies(await server.queue.claim(2)) == ["claimed", "waiting"]
    assert "is being ignored" in caplog.text


async def test_a_correction_that_lasts_is_adopted_as_an_outage(start, clock, monkeypatch):
    monkeypatch.setattr(timekeeping, "ADOPT_AFTER", 3)
    server = await start()
    await server.queue.post("waiting", ttl=600)
    server.error = DAY
    for _ in range(5):
        await start.tick(server)
    assert server.now() == pytest.approx(clock() + DAY, abs=0.2)
    assert bodies(await server.queue.page()) == ["waiting"]


@pytest.mark.parametrize("error", [30 * DAY, -30 * DAY])
async def test_a_start_on_a_wrong_clock_destroys_or_strands_nothing(start, clock, error):
    old = await start()
    await old.queue.post("claimed", "waiting", ttl=600)
    await old.queue.claim(ttl=6)
    old.up = False
    clock.advance(3)
    new = await start(error)
    for _ in range(8):
        await start.tick(new)
    assert bodies(await new.queue.claim(2)) == ["claimed", "waiting"]


@pytest.mark.parametrize("error", [-0.4, -30])
async def test_a_lag_of_under_a_second_is_made_up(start, clock, error):
    first = await start()
    # It is stalled while the second starts, which therefore cannot take its time.
    first.up = False
    clock.advance(1)
    second = await start(error)
    for _ in range(3):
        await start.tick(first, seconds=0.5)
        await start.tick(second, seconds=0.5)
    assert first.now() - second.now() > 0.3
    first.up, second.up = True, False
    await second.timekeeper.compare()
    assert second.now() == pytest.approx(first.now(), abs=0.05)
    compared_at = clock()
    await second.timekeeper.compare()
    assert clock() == compared_at
