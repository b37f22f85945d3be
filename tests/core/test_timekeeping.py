"""Servers whose machines' clocks disagree, or step."""

import asyncio
from types import SimpleNamespace

import pytest

from checkerq.config.settings import DAY
from checkerq.core import joining, timekeeping
from checkerq.core.timekeeping import AgreedClock, Timekeeper
from checkerq.errors import Unavailable
from checkerq.storage import Store
from tests.support.pools import sqlite_uri
from tests.support.queue import TestQueue, bodies


@pytest.fixture
async def start(store_uri, clock, monkeypatch):
    """Starts a server whose machine's clock is wrong by its `error`. `clock` is the true time."""
    servers = []

    async def sleep(seconds):
        clock.advance(seconds)
        await tick(*(server for server in servers if server.up), seconds=0)

    async def start(error=0, prepare=lambda server: None, uri=store_uri):
        server = SimpleNamespace(error=error, up=False)
        server.now = AgreedClock(lambda: clock() + server.error, clock)
        server.store = Store(uri, server.now)
        server.timekeeper = Timekeeper(server.store, server.now)
        server.queue = TestQueue(server.store, server.now)
        servers.append(server)
        prepare(server)
        await server.timekeeper.join_servers()
        # Otherwise, a check-in that is under way would seem to take as long as the test skips.
        await server.timekeeper.join()
        server.up = True
        return server

    async def tick(*running, seconds=1):
        clock.advance(seconds)
        for server in running:
            await server.timekeeper.run_once()
            await server.timekeeper.join()

    for module in (joining, timekeeping):
        monkeypatch.setattr(module, "asyncio", SimpleNamespace(**vars(asyncio) | {"sleep": sleep}))
    start.tick = tick
    yield start
    for server in servers:
        await server.store.close()


async def refuse(*_):
    raise Unavailable("No primary.")


async def with_second_pool(server, folder):
    """New queues go to that pool."""
    await server.store.registry.put_pool("second", sqlite_uri(folder, "second"), 1, {})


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


@pytest.mark.parametrize("error", [2, 0.6, -0.6])
async def test_a_clock_that_is_a_little_wrong_moves_no_lease(start, clock, error):
    first = await start()
    await first.queue.post("work")
    await first.queue.claim(ttl=0.5)
    clock.advance(0.2)
    second = await start(error)
    assert await second.queue.claim() == []
    await start.tick(second, first, seconds=0)
    assert [first.now(), second.now()] == pytest.approx([clock()] * 2, abs=0.05)


@pytest.mark.parametrize("lead", [0, 60])
async def test_a_right_clock_gives_the_time_exactly_though_a_check_in_is_read_late(
    start, clock, monkeypatch, lead
):
    first = await start(lead)
    first.error = 0

    def read_slowly(server):
        read = server.store.pools.default.uptime.read

        async def slowly():
            uptime = await read()
            clock.advance(0.4)
            return uptime

        monkeypatch.setattr(server.store.pools.default.uptime, "read", slowly)

    second = await start(prepare=read_slowly)
    assert second.now() == pytest.approx(first.now(), abs=0.02)


@pytest.mark.parametrize("error", [-3, 30])
async def test_the_time_is_taken_from_any_pool_while_the_catalogue_cannot_be_written(
    start, monkeypatch, tmp_path, error
):
    first = await start()
    await with_second_pool(first, tmp_path)
    await first.queue.post("work")
    monkeypatch.setattr(first.store.pools.default.uptime, "check_in", refuse)
    for _ in range(5):
        await start.tick(first)
    second = await start(error)
    assert second.now() == pytest.approx(first.now(), abs=0.1)
    assert bodies(await second.queue.claim(ttl=1)) == ["work"]
    assert await first.queue.claim() == []


async def test_a_server_that_is_behind_catches_up_through_any_pool(start, monkeypatch, tmp_path):
    first = await start()
    await with_second_pool(first, tmp_path)
    second = await start()
    await start.tick(first, second)
    monkeypatch.setattr(first.store.pools.default.uptime, "check_in", refuse)
    second.now.set(first.now() - 2)
    await start.tick(first, second)
    assert second.now() == pytest.approx(first.now(), abs=0.05)


async def test_a_server_that_could_not_learn_the_time_writes_nothing_until_it_has(
    start, monkeypatch, tmp_path
):
    first = await start()
    await with_second_pool(first, tmp_path)
    await first.queue.post("work", ttl=600)
    await first.queue.claim(ttl=60)
    with monkeypatch.context() as outage:
        second = await start(30 * DAY, lambda s: outage.setattr(s.store.pools, "topology", refuse))
    for call in (second.queue.claim, second.queue.post_one, second.queue.page, second.store.ping):
        with pytest.raises(Unavailable, match="read the time"):
            await call()
    second.up = False
    await start.tick(second)
    assert await second.queue.claim() == []
    assert bodies(await second.queue.page()) == ["work"]


async def test_a_pool_that_is_opened_later_has_its_outage_credited_at_once(start, clock, tmp_path):
    server = await start()
    await with_second_pool(server, tmp_path)
    await start.tick(server)
    await server.queue.post("work", ttl=600)
    clock.advance(DAY)
    (tmp_path / "link").symlink_to(tmp_path)
    await server.store.registry.update_pool(
        "second", sqlite_uri(tmp_path / "link", "second"), None, None
    )
    assert bodies(await server.queue.page()) == ["work"]


async def test_the_time_that_another_store_left_in_a_pool_is_not_taken(start, clock, tmp_path):
    stranger = await start(3600, uri=sqlite_uri(tmp_path, "second"))
    stranger.up = False
    first = await start()
    await with_second_pool(first, tmp_path)
    for _ in range(3):
        await start.tick(first)
    second = await start()
    first.up = second.up = False
    alone = await start()
    assert [first.now(), second.now(), alone.now()] == pytest.approx([clock()] * 3, abs=0.1)


async def test_after_a_crash_the_time_goes_on_from_the_pool_that_was_written_last(
    start, monkeypatch, tmp_path
):
    first = await start()
    await with_second_pool(first, tmp_path)
    monkeypatch.setattr(first.store.pools.default.uptime, "check_in", refuse)
    await start.tick(first, seconds=20)
    first.up, crashed_at = False, first.now()
    assert (await start(-60)).now() == pytest.approx(crashed_at, abs=0.1)
