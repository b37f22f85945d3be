"""Deadline night: a large backlog does not delay those who come after it."""

import asyncio

import pytest

from tests.support.calls import CHECKER_QUEUE, lease, ok, payloads, submit
from tests.support.seeding import backlog_of


async def test_30_learners_behind_a_flood_of_3000_are_within_the_next_35_leases(make_api):
    one, other = await make_api(), await make_api()
    await backlog_of(one).fill(3000, owner="flood")
    for n in range(30):
        await submit(other, "newcomer", owner=f"learner-{n}")
    served = [payloads(await lease(node))[0] for node in ([one, other] * 18)[:35]]
    assert served.count("newcomer") == 30


@pytest.fixture
async def regrading(api):
    """A queue in which 1,000 regrades wait."""
    queue = backlog_of(api)
    for n in range(2):
        await queue.fill(500, retention=600, owner=f"learner-{n}")
        await asyncio.gather(*map(queue.succeed, await queue.claim(500)))
    assert ok(await api.post(f"{CHECKER_QUEUE}/regrade", json={}), 201)["count"] == 1000


@pytest.mark.usefixtures("regrading")
async def test_1000_regrades_yield_to_live_work_and_still_advance(api):
    for owner in ("learner-0", None, "newcomer", None):
        await submit(api, "live", owner=owner)
        assert "live" in payloads(await lease(api) + await lease(api))

    await backlog_of(api).fill(100, owner="flood")
    served = await lease(api, count=15)
    assert 4 <= sum("regrade_of" in submission for submission in served) <= 6

    served = []
    for n in range(12):
        await submit(api, "live", owner=f"passer-by-{n}" if n % 2 else None)
        served += await lease(api)
    assert any("regrade_of" in submission for submission in served)
