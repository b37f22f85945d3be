"""The base of all background work. A service is safe to run in any number of processes at once."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Hashable, Mapping
from typing import TypeVar

from checkerq import memory
from checkerq.clock import Clock
from checkerq.errors import Error

R = TypeVar("R")
log = logging.getLogger(__name__)

Duty = Callable[[], Awaitable[bool]]
"""Does a bounded amount of work, and returns True to be called again at once."""


class Service:
    """Repeats its duties, and keeps track of the tasks that it spawns."""

    grace: float | None = 0
    """How long `close` lets spawned tasks run before it cancels them. None is no limit."""

    def __init__(self, clock: Clock, duties: Mapping[str, Duty]) -> None:
        self.clock, self._duties = clock, duties
        self.tasks: dict[Hashable, asyncio.Task[None]] = {}
        self.draining = False
        self._loops: list[asyncio.Task[None]] = []

    def start(self) -> None:
        self._loops = [asyncio.create_task(repeat(*duty)) for duty in self._duties.items()]

    def spawn(self, name: str, work: Callable[[], Awaitable[object]], key: Hashable = None) -> None:
        """Run `work` as a task and log its failure, unless a task with this key is running."""

        async def run() -> None:
            memory.detach()
            try:
                await work()
            except Exception as error:
                _log_failure(name, error)
            finally:
                del self.tasks[key]

        key = run if key is None else key
        if key not in self.tasks:
            self.tasks[key] = asyncio.create_task(run())

    async def hold(
        self,
        edit: Callable[[Callable[[R], R]], Awaitable[R | None]],
        free_at: Callable[[R], float | None],
        mark: Callable[[R, float], R],
        seconds: float,
    ) -> R | None:
        """Reserve a stored record for this process. Returns it, or None if it is not free.

        `edit` changes the record atomically, `free_at` reads when it can next be reserved, and
        `mark` writes when this hold ends. If this process dies, the hold simply runs out.
        """
        won = False

        def attempt(record: R) -> R:
            nonlocal won
            now, free = self.clock(), free_at(record)
            won = free is not None and free <= now
            return mark(record, now + seconds) if won else record

        stored = await edit(attempt)
        return stored if won else None

    async def join(self) -> None:
        """Wait until no spawned task is left."""
        while running := [task for task in self.tasks.values() if not task.done()]:
            await asyncio.wait(running)

    def drain(self) -> None:
        """Take no new work. Tasks that are running carry on."""
        self.draining = True
        for loop in self._loops:
            loop.cancel()

    async def close(self) -> None:
        self.drain()
        if self.tasks:
            await asyncio.wait(self.tasks.values(), timeout=self.grace)
        for task in self.tasks.values():
            task.cancel()
        await asyncio.gather(*self._loops, *self.tasks.values(), return_exceptions=True)


async def repeat(name: str, duty: Duty, interval: float = 1.0) -> None:
    """Run `duty` until cancelled: again at once while it returns True, else after `interval`."""
    failing = False
    while True:
        more = False
        try:
            more = await duty()
        except Exception as error:
            # An outage is logged once, not once a second.
            if not failing:
                _log_failure(name, error)
            failing = True
        else:
            if failing:
                log.info("%s works again", name)
            failing = False
        await asyncio.sleep(0 if more else interval)


def _log_failure(name: str, error: Exception) -> None:
    log.warning("%s failed: %s", name, error, exc_info=not isinstance(error, Error))
