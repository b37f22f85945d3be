import asyncio

from tests.support.receiver import deliver, graded
from tests.support.resolver import StubResolver


async def test_slow_names_hold_only_their_own_projects_threads(api, receiver, monkeypatch):
    resolver = StubResolver(monkeypatch)
    try:
        for n in range(40):
            await graded(api, callback=f"http://slow{n}.invalid:{receiver.port}/")
        await graded(api, callback=f"http://lms.invalid:{receiver.port}/")
        api.headers["X-Project-Id"] = "other"
        other = await graded(api, callback=f"http://lms.invalid:{receiver.port}/")
        await receiver.has(1)
        assert receiver.values("id") == [other["id"]]
        assert await asyncio.to_thread(sum, [1, 2]) == 3
        assert sum(name.startswith("slow") for name in resolver.asked) <= 4
    finally:
        resolver.answering.set()
    await deliver(api)
    assert len(receiver.received) == 42
