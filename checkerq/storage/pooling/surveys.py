"""Adds up figures for all of a project's queues, in whichever pools they are."""

from collections import defaultdict
from collections.abc import AsyncIterator

from checkerq.errors import Unavailable, quoted
from checkerq.model import Usage
from checkerq.storage.engine import survey
from checkerq.storage.engine.pool import Pool
from checkerq.storage.engine.survey import Workload
from checkerq.storage.pooling.directory import Directory
from checkerq.storage.pooling.pools import Pools

_QUEUES_PER_PAGE = 200


class Surveys:
    def __init__(self, pools: Pools, directory: Directory) -> None:
        self._pools, self._directory = pools, directory

    async def usage(self, project: str, with_bytes: bool) -> Usage:
        total = Usage()
        async for _, pool, uids in self._queues_by_pool(project):
            if not pool.db.down:
                total += await pool.usage(uids, with_bytes)
        return total

    async def workload(self, project: str) -> Workload:
        total = Workload()
        async for name, pool, uids in self._queues_by_pool(project):
            if pool.db.down:
                raise Unavailable(f"The pool {quoted(name)} is not answering.")
            total += await survey.workload(pool.db, uids)
        return total

    async def _queues_by_pool(self, project: str) -> AsyncIterator[tuple[str, Pool, list[int]]]:
        """For each page of the project's queues: each pool's name, the pool, and the uids there."""
        after = ""
        while page := await self._directory.page(project, after, _QUEUES_PER_PAGE):
            by_pool: defaultdict[str, list[int]] = defaultdict(list)
            for placement in page:
                by_pool[placement.spot.pool].append(placement.spot.uid)
            for name, uids in by_pool.items():
                yield name, await self._pools.pool(name), uids
            after = page[-1].key.name
