"""Runs a driver's blocking calls in threads, with deadlines, and tracks whether it answers."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from checkerq.clock import Clock
from checkerq.errors import Unavailable
from checkerq.storage.engine import batching
from checkerq.storage.engine.tables import Tables
from checkerq.storage.engine.writer import CallJob, Writer

T = TypeVar("T")

log = logging.getLogger(__name__)


class Connection:
    def __init__(self, name: str, tables: Tables, clock: Clock) -> None:
        self.name, self.tables, self.clock = name, tables, clock
        self.writer = Writer(tables, clock)
        self.down = False
        """Whether the last read failed. Calls that span pools leave such a pool out."""
        self._reached = self._closed = False
        self._quick = ThreadPoolExecutor(4, thread_name_prefix="storage-reader")
        # Posts and claims may need a quick read, which must not wait behind a long count.
        self._slow = ThreadPoolExecutor(2, thread_name_prefix="storage-counter")

    async def read(self, read: Callable[[Tables], T], *, slow: bool = False) -> T:
        def connected() -> T:
            with self.tables.connection():
                return read(self.tables)

        if self._closed:
            raise batching.closed()
        loop = asyncio.get_running_loop()
        try:
            async with asyncio.timeout(batching.DEADLINE):
                result = await loop.run_in_executor(self._slow if slow else self._quick, connected)
        except (TimeoutError, Unavailable) as error:
            failure = error if isinstance(error, Unavailable) else batching.overdue()
            if not self.down and not slow:
                self.down = True
                if self._reached:
                    log.warning("Pool %s is not answering: %s", self.name, failure.for_operator)
            raise failure from None
        if self.down and self._reached:
            log.info("Pool %s answers again", self.name)
        self.down, self._reached = False, True
        return result

    def write(self, write: Callable[[Tables], T], uid: int | None = None) -> asyncio.Future[T]:
        """Given a uid, it raises `NotHere` unless that queue is open."""
        return self.writer.submit(CallJob(lambda: write(self.tables), uid))

    async def close(self) -> None:
        await self.writer.close()
        self._closed = True
        for threads in (self._quick, self._slow):
            await asyncio.to_thread(threads.shutdown, cancel_futures=True)
        await asyncio.to_thread(self.tables.close)
