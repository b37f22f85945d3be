"""The socket for ReCodEx's API. The API waits only 100 ms for `ack`, so a job's is sent first."""

import itertools
import logging
from contextlib import suppress
from functools import partial

from checkerq.core.service import Duty, Service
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


class Clients(Service):
    grace = None

    def __init__(self, router: Router, jobs: Jobs, workers: Workers) -> None:
        self._router, self._jobs, self._workers = router, jobs, workers
        self._freezer = Freezer(jobs.blobs("frozen"))
        serve: Duty = partial(router.serve, self.handle)
        duties = {"Serving clients": serve, "Storing the freeze": self._freezer.save}
        super().__init__(jobs.core.clock, duties)

    async def handle(self, peer: bytes, message: list[bytes]) -> None:
        request = frames.from_client(message)
        if isinstance(request, Eval):
            await self._router.send(peer, "ack")
        elif request is not Control.STATS:
            self._freezer.set(request is Control.FREEZE)
        if len(self.tasks) >= MAX_UNDER_WAY:
            if isinstance(request, Eval):
                await self._router.send(peer, "reject", "The gateway is overloaded.")
        elif isinstance(request, Eval):
            self.spawn("Accepting a job", partial(self._evaluate, peer, request))
        elif request is Control.STATS:
            self.spawn("Sending statistics", partial(self._send_stats, peer))
        else:
            self.spawn("Storing the freeze", partial(self._confirm_freeze, peer))

    async def close(self) -> None:
        await super().close()
        with suppress(Error):
            await self._freezer.save()
        self._router.close()

    async def _evaluate(self, peer: bytes, request: Eval) -> None:
        try:
            if await self._freezer.is_frozen():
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

    async def _confirm_freeze(self, peer: bytes) -> None:
        # No other reply follows this `ack`, so it must mean that the change is on disk.
        await self._freezer.save()
        await self._router.send(peer, "ack")

    async def _send_stats(self, peer: bytes) -> None:
        frozen, ended = await self._freezer.is_frozen(), self._jobs.ended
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
