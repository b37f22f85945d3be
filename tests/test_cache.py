import asyncio

import pytest

from checkerq import cache as caching
from checkerq.cache import Cache
from checkerq.errors import NotFound, Unavailable


class Source:
    """Answers with what it held when it was asked."""

    def __init__(self):
        self.answer, self.fetches = "old", 0
        self.asked, self.running = asyncio.Event(), asyncio.Event()
        self.running.set()

    async def __call__(self, key):
        answer, self.fetches = self.answer, self.fetches + 1
        self.asked.set()
        await self.running.wait()
        if isinstance(answer, Exception):
            raise answer
        return answer

    async def stalled(self, call):
        self.running.clear()
        self.asked.clear()
        task = asyncio.create_task(call)
        await self.asked.wait()
        return task


@pytest.fixture
def source():
    return Source()


@pytest.fixture
def cache(source, clock):
    return Cache(source, clock, 10, size=3)


@pytest.fixture
async def expired(source, clock, monkeypatch):
    monkeypatch.setattr(caching, "_SLOW_FETCH_SECONDS", 0.01)
    cache = Cache(source, clock, 10, stale_in_outage=True)
    await cache.get("k")
    clock.advance(10)
    return cache


@pytest.mark.parametrize(("passed", "answer"), [(9, "old"), (10, "new"), (-1, "new")])
async def test_a_value_is_kept_for_its_time_only(cache, source, clock, passed, answer):
    await cache.get("k")
    source.answer = "new"
    clock.advance(passed)
    assert await cache.get("k") == answer


async def test_callers_share_a_fetch_though_the_first_hangs_up(cache, source):
    first = await source.stalled(cache.get("k"))
    others = asyncio.gather(cache.get("k"), cache.get("k"))
    first.cancel()
    source.running.set()
    assert (await others, source.fetches) == (["old", "old"], 1)


async def test_a_failure_is_not_kept(cache, source):
    source.answer = Unavailable("Down.")
    with pytest.raises(Unavailable):
        await cache.get("k")
    source.answer = "new"
    assert await cache.get("k") == "new"


async def test_a_fetch_from_before_forgetting_is_not_kept(cache, source):
    early = await source.stalled(cache.get("k"))
    source.answer = "new"
    cache.forget("k")
    source.running.set()
    await early
    assert await cache.get("k") == "new"


async def test_the_size_is_bounded(cache, source):
    for key in (1, 2, 3, 4, 1):
        await cache.get(key)
    assert source.fetches == 5


async def test_an_old_value_stands_in_for_an_outage_but_not_for_a_refusal(expired, source, clock):
    source.answer = Unavailable("Down.")
    assert await expired.get("k") == "old"
    clock.advance(10)
    source.answer = NotFound("Gone.")
    with pytest.raises(NotFound):
        await expired.get("k")


async def test_an_old_value_stands_in_for_a_slow_source(expired, source):
    source.answer = "new"
    assert await (await source.stalled(expired.get("k"))) == "old"
    source.running.set()


async def test_standing_in_does_not_bring_back_a_forgotten_value(expired, source):
    slow = await source.stalled(expired.get("k"))
    source.answer = "new"
    expired.forget("k")
    await slow
    source.running.set()
    assert await expired.get("k") == "new"


async def test_a_request_waits_only_once_for_a_source_that_hangs(clock, monkeypatch):
    answered, waits, wait = asyncio.Event(), [], asyncio.wait

    async def fetch(key):
        await answered.wait()
        return key

    caches = [Cache(fetch, clock, 1, stale_in_outage=True) for _ in range(3)]
    answered.set()
    for cache in caches:
        await cache.get("old")
    answered.clear()
    clock.advance(1)
    monkeypatch.setattr(
        asyncio, "wait", lambda tasks, **_: waits.append(1) or wait(tasks, timeout=0)
    )
    assert ([await cache.get("old") for cache in caches], len(waits)) == (["old"] * 3, 1)
    answered.set()


def test_only_the_values_that_were_last_set_are_kept():
    recent = caching.Recent(2)
    for key in "abac":
        recent[key] = key
    assert list(recent) == ["a", "c"]


async def test_reads_that_are_asked_together_share_a_fetch_and_later_ones_do_not():
    fetches, running = [], asyncio.Event()

    async def fetch(key, names):
        fetches.append((key, set(names)))
        await running.wait()
        return sorted(names)

    batched = caching.BatchedRead(fetch)
    first = [asyncio.create_task(batched.get(*asked)) for asked in ("pa", "pb", "qc")]
    while len(fetches) < 2:
        await asyncio.sleep(0)
    first[0].cancel()
    running.set()
    assert await batched.get("p", "a") == ["a"]
    assert await asyncio.gather(*first[1:]) == [["a", "b"], ["c"]]
    assert fetches == [("p", {"a", "b"}), ("q", {"c"}), ("p", {"a"})]
