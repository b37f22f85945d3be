"""The calls that an operator makes: registering pools, and placing and moving queues."""

import asyncio
import time
import uuid
from contextlib import closing, suppress
from itertools import count
from typing import Any

import msgspec

from tools.bench.http import Connection, Failed
from tools.chaos.accounts import ADMIN
from tools.chaos.history import History, Stay
from tools.chaos.site import Site
from tools.chaos.workload import Workload
from tools.chaos.xqueue import Pushing

_PATIENCE = 60


class Admin:
    def __init__(self, history: History, site: Site) -> None:
        self._history = history
        self._stays: dict[Workload, Stay] = {}
        self._site, self._turns = site, count()
        self.pools = list(site.pools)

    async def prepare(self, queues: list[Workload]) -> None:
        """Assigns the queues to the pools in turn."""
        for name, uri in self._site.pools.items():
            if name != "default":
                await self._ask("default", "PUT", f"/v1.1/pools/{name}", {"uri": uri, "weight": 0})
        for queue in queues:
            await self._ask(queue.project, "PUT", queue.zaqar_path, queue.metadata)
            if isinstance(queue, Pushing):
                path = f"{queue.path}/subscription"
                await self._ask(queue.project, "POST", path, queue.subscription)
        await asyncio.gather(
            *(self.move(queue, self.pools[n % len(self.pools)]) for n, queue in enumerate(queues))
        )

    async def pool_of(self, queue: Workload) -> str:
        return str((await self._ask(queue.project, "GET", _move_path(queue)))["pool"])

    async def move(self, queue: Workload, pool: str) -> bool:
        """Waits for the move to end, and says whether the queue arrived."""
        if stay := self._stays.pop(queue, None):
            stay.end = time.time()
        if await self.pool_of(queue) != pool:
            await self._ask(queue.project, "POST", _move_path(queue), {"pool": pool})
        while (report := await self._ask(queue.project, "GET", _move_path(queue)))["moving"]:
            await asyncio.sleep(0.1)
        if (uri := self._site.pools[report["pool"]]).startswith("sqlite:"):
            stay = Stay(queue.project, queue.queue, uri.rpartition("/")[2], time.time())
            self._stays[queue] = stay
            self._history.stays.append(stay)
        return bool(report["pool"] == pool)

    async def _ask(self, project: str, method: str, path: str, body: object = None) -> Any:
        """Retries until an outage ends. A 409 is taken to mean that an earlier try worked."""
        headers = {"X-Project-Id": project, "Client-ID": str(uuid.uuid4())}
        headers["Authorization"] = f"Bearer {self._site.keys[ADMIN]}"
        data = b"" if body is None else msgspec.json.encode(body)
        give_up_at, cause = asyncio.get_running_loop().time() + _PATIENCE, "no server answered"
        while asyncio.get_running_loop().time() < give_up_at:
            if urls := list(self._site.urls):
                connection = Connection(urls[next(self._turns) % len(urls)], headers)
                try:
                    with closing(connection), suppress(TimeoutError):
                        async with asyncio.timeout(6):
                            reply = await connection.call(
                                method, path, data, (200, 201, 202, 204, 409)
                            )
                        return reply.json() if reply.body else {}
                except Failed as error:
                    cause = str(error)
            await asyncio.sleep(0.2)
        raise Failed(f"{method} {path} kept failing: {cause}")


def _move_path(queue: Workload) -> str:
    return f"/admin/v1/queue/{queue.queue}/move"
