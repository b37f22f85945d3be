"""Runs a driver's blocking calls in threads, with deadlines, and tracks whether it answers."""

import asyncio
import logging
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

from checkerq import turns
from checkerq.clock import Clock
from checkerq.errors import Unavailable
from checkerq.storage.engine import batching, right_of_way
from checkerq.storage.engine.tables import Tables
from checkerq.storage.engine.uptime import Watch
from checkerq.storage.engine.writer import CallJob, Writer

T = TypeVar("T")

log = logging.getLogger(__name__)


class _Readers:
    """Threads at which projects take turns. One is always left for the other projects."""

    def __init__(self, count: int, name: str) -> None:
        self.threads = ThreadPoolExecutor(count, thread_name_prefix=name)
        self.turns = turns.Turns(count, count - 1)


class Connection:
    def __init__(self, name: str, tables: Tables, clock: Clock) -> None:
        self.name, self.tables, self.clock = name, tables, clock
        self.watch = Watch()
        self.writer = Writer(tables, self.watch, clock)
        self.down = False
        """Whether the last read failed. Calls that span pools leave such a pool out."""
        self._reached = self._closed = False
        self._quick = _Readers(4, "storage-reader")
        # Posts and claims may need a quick read, which must not wait behind a long count.
        self._slow = _Readers(3, "storage-counter")

    async def read(self, read: Callable[[Tables], T], *, slow: bool = False) -> T:
        def connected() -> T:
            with self.tables.connection():
                return read(self.tables)

        if self._closed:
            raise batching.closed()
        readers, project = self._slow if slow else self._quick, turns.project.get()
        started = None
        try:
            async with asyncio.timeout(batching.DEADLINE):
                await readers.turns.acquire(project)
                started = time.monotonic()
                result = await self._run(readers, project, connected)
        except (TimeoutError, Unavailable) as error:
            failure = error if isinstance(error, Unavailable) else batching.overdue()
            # A read that spent its time waiting for its turn says nothing about the database.
            waited_long = started is not None and time.monotonic() - started > batching.DEADLINE / 2
            if not self.down and not slow and (waited_long or failure is error):
                self.down = True
                if self._reached:
                    log.warning("Pool %s is not answering: %s", self.name, failure.for_operator)
            raise failure from None
        if self.down and self._reached:
            log.info("Pool %s answers again", self.name)
        self.down, self._reached = False, True
        return result

    def write(
        self, write: Callable[[Tables], T], uid: int | None = None, size: int = 0
    ) -> asyncio.Future[T]:
        """Given a uid, it raises `NotHere` unless that queue is open. `size` is its bytes."""
        # Without a shared transaction, each of these waits for the disk by itself.
        least = batching.MIN_WEIGHT * (1 if self.tables.single_writer else 32)
        return self.writer.submit(CallJob(write, uid, max(size, least)))

    async def _run(self, readers: _Readers, project: str, read: Callable[[], T]) -> T:
        loop = asyncio.get_running_loop()
        head_start = right_of_way.FOR_READS if self.tables.local else 0
        try:
            running = right_of_way.submit(readers.threads, read, head_start)
        except RuntimeError:
            readers.turns.release(project)
            raise batching.closed() from None

        def release(_: object) -> None:
            with suppress(RuntimeError):  # The loop has closed.
                loop.call_soon_threadsafe(readers.turns.release, project)

        try:
            if not running.done():
                return await asyncio.wrap_future(running)
            # The event loop stood still for this read. Keeping the turn until its next pass lets
            # other requests in, however many reads this project has waiting.
            await asyncio.sleep(0)
            return running.result()
        finally:
            # A read that has been given up on holds its thread until it ends.
            if running.done():
                readers.turns.release(project)
            else:
                running.add_done_callback(release)

    async def close(self) -> None:
        await self.writer.close()
        self._closed = True
        for readers in (self._quick, self._slow):
            await asyncio.to_thread(readers.threads.shutdown, cancel_futures=True)
        await asyncio.to_thread(self.tables.close)
