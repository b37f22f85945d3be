import asyncio
import logging

import pytest

from checkerq.core import upkeep
from checkerq.errors import Unavailable


async def run_duty(outcomes, interval):
    """Repeats a duty that returns or raises each outcome in turn, until they are used up."""
    left = list(outcomes)

    async def duty():
        if not left:
            raise asyncio.CancelledError
        if isinstance(outcome := left.pop(0), Exception):
            raise outcome
        return outcome

    with pytest.raises(asyncio.CancelledError):
        await asyncio.wait_for(upkeep.repeat("Tidying", duty, interval), 20)


async def test_a_duty_with_more_to_do_does_not_wait_for_the_interval():
    await run_duty([True, True, True], interval=3600)


async def test_a_duty_outlives_failures_and_logs_each_outage_once(caplog):
    caplog.set_level(logging.INFO, upkeep.__name__)
    await run_duty([Unavailable("down"), Unavailable("down"), False, ValueError("bug")], interval=0)
    assert [(record.levelname, bool(record.exc_info)) for record in caplog.records] == [
        ("WARNING", False),
        ("INFO", False),
        ("WARNING", True),
    ]
