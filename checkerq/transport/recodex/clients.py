"""The API's socket. It waits only 100 ms for `ack`, so that goes out before storage is touched."""

import asyncio
import itertools
import logging
from collections.abc import Coroutine

from checkerq.errors import Conflict, Error
from checkerq.grading import requirements
from checkerq.model import Status
from checkerq.transport.recodex import frames, headers
from checkerq.transport.recodex.frames import Control, Eval
from checkerq.transport.recodex.freezing import Freezer
from checkerq.transport.recodex.jobs import Jobs
from checkerq.transport.recodex.router import Router
from checkerq.transport.recodex.workers import Workers

log = logging.getLogger(__name__)

MAX_UNDER_WAY = 2000


class Clients:
    def __init__(self, router: Router, jobs: Jobs, workers: Workers) -> None:
        self._router, self._jobs, self._workers = router, jobs, workers
        self.freezer = Freezer(jobs.shelf)
        self._under_way: set[asyncio.Task[None]] = set()

    async def handle(self, peer: bytes, message: list[bytes]) -> None:
        request = frames.from_client(message)
        if request is not Control.STATS:
            await self._router.send(peer, "ack")
        if request in (Control.FREEZE, Control.UNFREEZE):
            self.freezer.set(request is Control.FREEZE)
        if len(self._under_way) >= MAX_UNDER_WAY:
            if isinstance(request, Eval):
                await self._router.send(peer, "reject", "The gateway is overloaded.")
        elif isinstance(request, Eval):
            self._start(self._evaluate(peer, request))
        else:
            self._start(self._tell_stats(peer) if request is Control.STATS else self.freezer.save())

    async def close(self) -> None:
        await asyncio.gather(*self._under_way)

    def _start(self, work: Coroutine[None, None, object]) -> None:
        async def logged() -> None:
            try:
                await work
            except Exception as error:
                unforeseen = not isinstance(error, Error)
                log.warning("A client's request failed: %s", error, exc_info=unforeseen)

        self._under_way.add(task := asyncio.create_task(logged()))
        task.add_done_callback(self._under_way.discard)

    async def _evaluate(self, peer: bytes, request: Eval) -> None:
        try:
            if await self.freezer.is_frozen():
                raise Conflict("The broker is frozen.")
            lane = requirements.lane_of(headers.requires(request.headers))
            if reason := self._workers.why_unrunnable(lane):
                raise Conflict(reason)
            await self._jobs.submit(request)
        except Error as error:
            log.warning("Rejected the job %s: %s", request.job_id, error.for_operator)
            await self._router.send(peer, "reject", str(error))
        else:
            await self._router.send(peer, "accept")

    async def _tell_stats(self, peer: bytes) -> None:
        frozen, ended = await self.freezer.is_frozen(), self._jobs.ended
        volume = (await self._jobs.core.queues.stats(self._jobs.key)).volume
        workers = self._workers.present
        stats = {
            "queued-jobs": volume.ready + volume.delayed,
            "evaluated-jobs": ended[Status.SUCCEEDED],
            "failed-jobs": ended[Status.FAILED] + ended[Status.ABANDONED],
            "jobs-in-progress": volume.claimed,
            "worker-count": len(workers),
            "idle-worker-count": sum(worker.running is None for worker in workers),
            "is-frozen": int(frozen),
        }
        await self._router.send(peer, *map(str, itertools.chain(*stats.items())))
