"""This process's connections to the pools, kept in step with the topology."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterable
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar

from checkerq.clock import Clock
from checkerq.errors import BadSetting, Unavailable, quoted
from checkerq.model import Finished
from checkerq.storage.drivers import open_tables
from checkerq.storage.engine.pool import Pool
from checkerq.storage.engine.uptime import Uptime
from checkerq.storage.kinds import EntryKind
from checkerq.storage.pooling.catalogue import Catalogue
from checkerq.storage.pooling.topology import DEFAULT_POOL, PoolSpec, Topology

T = TypeVar("T")

log = logging.getLogger(__name__)

TOPOLOGY = EntryKind("topology", Topology)
_CLOSE_AFTER = 10.0
"""Seconds that a replaced connection stays open, so that its running calls can finish."""


class Pools:
    def __init__(self, uri: str, clock: Clock) -> None:
        self._clock = clock
        self.default = Pool(DEFAULT_POOL, open_tables(uri, {}), clock)
        self.catalogue = Catalogue(self.default.db)
        self.open = {DEFAULT_POOL: self.default}
        self.last_seen = Topology()
        self._sources: dict[str, tuple[str, bytes]] = {}
        self._closing: dict[asyncio.Task[None], Pool] = {}

    async def topology(self) -> Topology:
        return self._apply(await TOPOLOGY.get(self.catalogue, ""))

    async def edit_topology(self, edit: Callable[[Topology], Topology]) -> Topology:
        return self._apply(await TOPOLOGY.edit(self.catalogue, "", lambda t: edit(t or Topology())))

    async def pool(self, name: str) -> Pool:
        if name not in self.open:
            await self.topology()
        if name not in self.open:
            raise Unavailable(f"This server cannot use the pool {quoted(name)}.")
        return self.open[name]

    async def gather(
        self, names: Iterable[str], call: Callable[[str, Pool], Awaitable[T]], seconds: float
    ) -> dict[str, T]:
        """Run `call` on the named pools. A pool that is down is skipped, so it causes no delay."""

        async def ask(name: str, pool: Pool) -> None:
            with suppress(Unavailable, BadSetting):
                answers[name] = await call(name, pool)

        answers: dict[str, T] = {}
        asked = [(n, self.open[n]) for n in names if n in self.open and not self.open[n].db.down]
        if len(asked) == 1:
            await ask(*asked[0])
        else:
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await asyncio.gather(*(ask(name, pool) for name, pool in asked))
        return answers

    @asynccontextmanager
    async def racing(
        self, call: Callable[[Pool], Coroutine[Any, Any, T]]
    ) -> AsyncIterator[list[asyncio.Task[T]]]:
        """Start `call` on every pool, the catalogue's first. Leaving cancels what is unfinished."""
        tasks = [asyncio.create_task(call(pool)) for pool in self.open.values()]
        try:
            yield tasks
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def take_finished(self) -> list[Finished]:
        """The messages that this process has settled since the last call."""
        kept = [pool.db.writer.finished for pool in (*self.open.values(), *self._closing.values())]
        return [some.popleft() for some in kept for _ in range(len(some))]

    async def close(self) -> None:
        pools = [*self.open.values(), *self._closing.values()]
        for task in self._closing:
            task.cancel()
        await asyncio.gather(*(pool.db.close() for pool in pools))

    def _apply(self, topology: Topology | None) -> Topology:
        self.last_seen = topology = topology or Topology()
        wanted = {name: (spec.uri, spec.options_json) for name, spec in topology.specs.items()}
        for name in self._sources.keys() | wanted.keys():
            if self._sources.get(name) != wanted.get(name):
                self._reconnect(name, topology.specs.get(name))
        self._sources = wanted
        return topology

    def _reconnect(self, name: str, spec: PoolSpec | None) -> None:
        if old := self.open.pop(name, None):
            task = asyncio.create_task(_close_later(old))
            self._closing[task] = old
            task.add_done_callback(self._closing.pop)
        if spec is not None:
            try:
                pool = Pool(name, open_tables(spec.uri, spec.options), self._clock)
            except BadSetting as error:
                log.error("Pool %s cannot be used here: %s", name, error)
                return
            if (home := self.default.db.watch).known is not None:
                # A server may write to the pool before it checks in, and must credit outages then.
                pool.db.watch.known, pool.db.watch.joining = Uptime(), home.joining
            self.open[name] = pool


async def _close_later(pool: Pool) -> None:
    await asyncio.sleep(_CLOSE_AFTER)
    await pool.db.close()
