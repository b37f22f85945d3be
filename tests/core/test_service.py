import asyncio
import logging

import pytest

from checkerq.core import service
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
        await asyncio.wait_for(service.repeat("Tidying", duty, interval), 20)


async def test_a_duty_with_more_to_do_does_not_wait_for_the_interval():
    await run_duty([True, True, True], interval=3600)


async def test_a_duty_outlives_failures_and_logs_each_outage_once(caplog):
    caplog.set_level(logging.INFO, service.__name__)
    await run_duty([Unavailable("down"), Unavailable("down"), False, ValueError("bug")], interval=0)
    assert [(record.levelname, bool(record.exc_info)) for record in caplog.records] == [
        ("WARNING", False),
        ("INFO", False),
        ("WARNING", True),
    ]


async def test_a_key_has_one_task_and_a_failure_is_logged(clock, caplog):
    tasks, runs = service.Service(clock, {}), []

    async def work():
        runs.append(1)
        raise Unavailable("Down.")

    tasks.spawn("Work", work, "key")
    tasks.spawn("Work", work, "key")
    await tasks.join()
    assert (runs, tasks.tasks, caplog.messages) == ([1], {}, ["Work failed: Down."])


async def test_closing_cancels_duties_and_tasks(clock):
    tasks = service.Service(clock, {"Waiting": asyncio.Event().wait})
    tasks.start()
    tasks.spawn("Waiting", asyncio.Event().wait)
    await tasks.close()
    assert asyncio.all_tasks() == {asyncio.current_task()}


async def test_a_record_is_held_by_one_service_until_the_hold_runs_out(clock):
    stored = [0.0]

    async def edit(change):
        stored[0] = change(stored[0])
        return stored[0]

    def hold():
        return service.Service(clock, {}).hold(edit, float, lambda _, until: until, 10)

    assert (await hold(), await hold()) == (clock() + 10, None)
    clock.advance(10)
    assert await hold() == clock() + 10
