"""Runs blocking work off the event loop, on threads at which projects take turns."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar, TypeVarTuple
from weakref import WeakKeyDictionary

from checkerq import turns

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

INLINE_BYTES = 32 << 10
"""Work on this much data takes a few milliseconds at most, so it may run on the event loop."""


class Threads:
    """No project uses more than `share` of them. A thread is started when it is first needed."""

    def __init__(self, name: str, count: int, share: int) -> None:
        self._threads = ThreadPoolExecutor(count, thread_name_prefix=name)
        self._count, self._share = count, share
        self._turns: WeakKeyDictionary[asyncio.AbstractEventLoop, turns.Turns] = WeakKeyDictionary()

    async def run(
        self, work: Callable[[*Arguments], T], *arguments: *Arguments, caller: str | None = None
    ) -> T:
        """`caller` takes the place of the project, for a request that has not shown one yet."""
        loop, name = asyncio.get_running_loop(), turns.project.get() if caller is None else caller
        shared = self._turns.setdefault(loop, turns.Turns(self._count, self._share))

        def release(_: object) -> None:
            with suppress(RuntimeError):  # The loop has closed.
                loop.call_soon_threadsafe(shared.release, name)

        await shared.acquire(name)
        running = self._threads.submit(work, *arguments)
        # Work that has been given up on holds its thread, and so its turn, until it ends.
        running.add_done_callback(release)
        return await asyncio.wrap_future(running)


# Each busy thread competes with the event loop for the interpreter lock, so there are few.
_computing = Threads("compute", 2, 1)


async def compute(size: int, work: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
    """Run work that needs only the processor, and whose cost grows with `size` bytes of data."""
    return work(*arguments) if size <= INLINE_BYTES else await _computing.run(work, *arguments)
