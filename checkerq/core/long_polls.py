"""Long polls. They park in memory, and a write in this process wakes them at once.

A background task polls storage for changes made by other processes or by the passing of time.
"""

import asyncio
import logging
import time
from collections import Counter, OrderedDict
from collections.abc import Awaitable, Callable, Collection, Hashable, Iterator
from contextlib import contextmanager, nullcontext
from itertools import chain, islice
from typing import Any, Generic, NamedTuple, TypeVar

from checkerq import turns
from checkerq.core.names import matches
from checkerq.core.quotas import Quotas
from checkerq.errors import Error, Unavailable
from checkerq.model import Message, QueueKey
from checkerq.storage import Store

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")

log = logging.getLogger(__name__)

WATCH_INTERVAL = 0.05
_SHORTEST_INTERVAL = 0.01
_REST_PER_LOOK = 12
"""Where other processes write and looking is quick, the watcher rests this many times as long."""
_INTERVAL_PER_TOPIC = 0.0005
"""The watcher polls less often when it has many queues, so it uses only a few percent of a core."""
_TOPICS_PER_ROUND = 100
"""For each project. So a project that watches very many queues slows only its own long polls."""


class Wait:
    """How long one caller will wait, and whether it is still connected."""

    def __init__(
        self,
        seconds: float = 0,
        hangup: asyncio.Future[Any] | None = None,
        readmit: Callable[[], Awaitable[object]] | None = None,
    ) -> None:
        self.deadline = time.monotonic() + seconds if seconds else 0.0
        self.hangup = hangup
        self.readmit = readmit
        """Raises an error if the caller has lost its access while it waited."""

    @property
    def hung_up(self) -> bool:
        return self.hangup is not None and self.hangup.done()

    @property
    def over(self) -> bool:
        return time.monotonic() >= self.deadline or self.hung_up


class Wakeup(NamedTuple):
    """Why a waiter for work was woken."""

    key: QueueKey
    lane: str
    counted: bool
    """True if it stands for one message; False if there may be any number."""


class _WaitList(Generic[K, V]):
    """Waiters by topic, oldest first, each with a value that says what it waits for."""

    def __init__(self, store: Store, watch: Callable[[list[K]], Awaitable[None]]) -> None:
        self.topics: dict[K, OrderedDict[asyncio.Future[Any], V]] = {}
        self._store, self._watch = store, watch
        self._by_project: dict[str, OrderedDict[K, None]] = {}
        self._watcher: asyncio.Task[None] | None = None
        self._closed = False

    async def park(self, project: str, topics: Collection[K], value: V, wait: Wait) -> Any:
        """Returns what it was woken with, or None."""
        loop = asyncio.get_running_loop()
        waiter: asyncio.Future[Any] = loop.create_future()

        def give_up(_: object = None) -> None:
            _wake(waiter)

        timer = loop.call_later(0 if self._closed else wait.deadline - time.monotonic(), give_up)
        if wait.hangup is not None:
            wait.hangup.add_done_callback(give_up)
        for topic in topics:
            self.topics.setdefault(topic, OrderedDict())[waiter] = value
            self._by_project.setdefault(project, OrderedDict())[topic] = None
        if self._watcher is None and not self._closed:
            self._watcher = loop.create_task(self._keep_watch())
        try:
            return await waiter
        finally:
            timer.cancel()
            if wait.hangup is not None:
                wait.hangup.remove_done_callback(give_up)
            for topic in topics:
                del self.topics[topic][waiter]
                if not self.topics[topic]:
                    del self.topics[topic], self._by_project[project][topic]
            if not self._by_project.get(project):
                self._by_project.pop(project, None)
            if self._closed:
                wait.deadline = 0.0

    def close(self) -> None:
        self._closed = True
        if self._watcher is not None:
            self._watcher.cancel()
        for waiters in self.topics.values():
            for waiter in waiters:
                _wake(waiter)

    def _next_round(self) -> list[K]:
        chosen: list[K] = []
        for topics in self._by_project.values():
            for topic in list(islice(topics, _TOPICS_PER_ROUND)):
                topics.move_to_end(topic)
                chosen.append(topic)
        return chosen

    async def _keep_watch(self) -> None:
        turns.project.set("")
        chosen: list[K] = []
        took = 0.0
        while True:
            await asyncio.sleep(rest(took, len(chosen), shared=self._store.is_shared))
            if not (chosen := self._next_round()):
                self._watcher = None
                return
            started = time.monotonic()
            try:
                await self._watch(chosen)
            except Unavailable:
                pass  # The sweep logs outages, and the waiters can wait through a short one.
            except Exception:
                log.exception("Watching for long polls failed")
            # One slow look says little, so the estimate rises slowly and falls at once.
            last = time.monotonic() - started
            took = min(last, took + last / 20)


def rest(look: float, topics: int, *, shared: bool) -> float:
    """The watcher's pause, after a look at these many topics that took `look` seconds.

    A process that has the store to itself looks only for what time changes, and that can wait.
    """
    prompt = min(WATCH_INTERVAL, max(_SHORTEST_INTERVAL, _REST_PER_LOOK * look))
    return max(prompt if shared else WATCH_INTERVAL, topics * _INTERVAL_PER_TOPIC)


class LongPolls:
    def __init__(self, store: Store, quotas: Quotas) -> None:
        self._store, self._quotas = store, quotas
        self.closed = False
        self._work = _WaitList[QueueKey, Callable[[str], bool]](store, self._watch_queues)
        self._changes = _WaitList[tuple[QueueKey, str], int](store, self._watch_messages)
        self._patterns: dict[str, Counter[QueueKey]] = {}

    async def for_work(
        self, keys: Collection[QueueKey], serves: Callable[[str], bool], wait: Wait
    ) -> Wakeup | None:
        """Park until one of the queues may have a message in a lane that the caller serves.

        A pattern may be given as the only key. Then only this process's writes end the wait.
        """
        first = next(iter(keys))
        async with self._quotas.one_more(first.project, "long_polls"):
            with self._noting(first) if "*" in first.name else nullcontext():
                wakeup: Wakeup | None = await self._work.park(first.project, keys, serves, wait)
        try:
            await _readmit(wait)
        except Error:
            if wakeup is not None:
                self._wake_one(wakeup)
            raise
        return wakeup

    @contextmanager
    def _noting(self, pattern: QueueKey) -> Iterator[None]:
        patterns = self._patterns.setdefault(pattern.project, Counter())
        patterns[pattern] += 1
        try:
            yield
        finally:
            patterns[pattern] -= 1
            if not patterns[pattern]:
                del patterns[pattern]
            if not patterns:
                del self._patterns[pattern.project]

    def wake_next(self, wakeup: Wakeup, *, took: bool) -> None:
        """If a woken waiter found work and there may be more, wake the next waiter too."""
        if took and not wakeup.counted:
            self._wake_one(wakeup)

    def offer(self, key: QueueKey, lane: str) -> None:
        """One message became ready: wake one waiter."""
        if key in self._work.topics or key.project in self._patterns:
            self._wake_one(Wakeup(key, lane, counted=True))

    async def for_change(self, message: Message, wait: Wait) -> None:
        """Park until the message is no longer at this version."""
        async with self._quotas.one_more(message.queue.project, "long_polls"):
            topic = (message.queue, message.id)
            await self._changes.park(message.queue.project, [topic], message.version, wait)
        await _readmit(wait)

    def changed(self, key: QueueKey, message_id: str) -> None:
        for waiter in self._changes.topics.get((key, message_id), ()):
            _wake(waiter)

    def close(self) -> None:
        """End every current wait, and make later ones end at once."""
        self.closed = True
        self._work.close()
        self._changes.close()

    def _wake_one(self, wakeup: Wakeup) -> None:
        patterns = self._patterns.get(wakeup.key.project, ())
        fitting = (pattern for pattern in patterns if matches(pattern.name, wakeup.key.name))
        for topic in chain([wakeup.key], fitting):
            for waiter, serves in self._work.topics.get(topic, {}).items():
                if not waiter.done() and serves(wakeup.lane):
                    waiter.set_result(wakeup)
                    return

    async def _watch_queues(self, keys: list[QueueKey]) -> None:
        for key, lane in await self._store.claimable(key for key in keys if "*" not in key.name):
            self._wake_one(Wakeup(key, lane, counted=False))

    async def _watch_messages(self, asked: list[tuple[QueueKey, str]]) -> None:
        versions = await self._store.versions(asked)
        for topic in asked:
            for waiter, version in self._changes.topics.get(topic, {}).items():
                if versions.get(topic[1]) != version:
                    _wake(waiter)


async def _readmit(wait: Wait) -> None:
    if wait.readmit is not None and not wait.hung_up:
        await wait.readmit()


def _wake(waiter: asyncio.Future[Any]) -> None:
    if not waiter.done():
        waiter.set_result(None)
