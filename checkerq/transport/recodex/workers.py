"""The workers' socket: who is connected, and who has gone silent."""

import asyncio
import logging
from functools import partial

from checkerq.config.settings import Recodex
from checkerq.core.service import Duty, Service
from checkerq.grading import requirements
from checkerq.transport.recodex import frames
from checkerq.transport.recodex.jobs import Jobs
from checkerq.transport.recodex.router import Router
from checkerq.transport.recodex.session import WorkerSession

log = logging.getLogger(__name__)

MAX_WORKERS = 5000


class Workers(Service):
    """Tasks are keyed by session. A session runs on until its worker's last frames are stored."""

    grace = 5.0

    def __init__(self, router: Router, jobs: Jobs, settings: Recodex) -> None:
        serve: Duty = partial(router.serve, self.handle)
        duties = {"Serving workers": serve, "Counting pings": self._watch}
        super().__init__(jobs.core.clock, duties | {"Recovering jobs": self._recover})
        self._router, self._jobs, self._settings = router, jobs, settings
        self._connected: dict[bytes, WorkerSession] = {}
        self._recovered = False

    @property
    def present(self) -> list[WorkerSession]:
        return [s for s in self._connected.values() if s.capabilities and not s.leaving]

    def why_unrunnable(self, lane: str) -> str | None:
        """The reason why no worker can take a job of this lane, or None if one can."""
        if not (offers := [worker.capabilities for worker in self.present]):
            return "No worker is connected."
        unmet = requirements.fewest_unmet(lane, offers)
        return unmet and f"No worker fits the job. The nearest lacks {unmet}."

    async def handle(self, peer: bytes, message: list[bytes]) -> None:
        session = self._connected.get(peer)
        if session is not None:
            session.missed_pings = 0  # Even a malformed message shows that it is alive.
        frame = frames.from_worker(message)
        if session is None or session.leaving:
            session = None if isinstance(frame, frames.Ping) else self._admit(peer)
        if session is not None:
            session.receive(frame)
        if isinstance(frame, frames.Ping):
            await self._router.send(peer, "pong" if session and session.capabilities else "intro")

    async def _recover(self) -> bool:
        if not self._recovered:
            await self._jobs.finish_uploaded()
            self._recovered = True
        return False

    async def _watch(self) -> bool:
        # It counts rounds and not time, so that a pause in this process is not blamed on a worker.
        await asyncio.sleep(self._settings.ping_interval_ms / 1000)
        for peer, session in list(self._connected.items()):
            session.missed_pings += 1
            if session.leaving or session.missed_pings > self._settings.liveness:
                log.warning("The worker %s has gone silent", session.name)
                self._connected.pop(peer).leave(silent=True)
        return True

    def drain(self) -> None:
        super().drain()
        while self._connected:
            self._connected.popitem()[1].leave(silent=False)

    async def close(self) -> None:
        await super().close()
        self._router.close()

    def _admit(self, peer: bytes) -> WorkerSession | None:
        if len(self.tasks) >= MAX_WORKERS:
            log.warning("A worker was ignored: there are %d already", MAX_WORKERS)
            return None
        send, max_run = partial(self._router.send, peer), self._settings.max_run_seconds
        session = self._connected[peer] = WorkerSession(self._jobs, send, self.tasks, max_run)
        self.spawn("A worker's session", session.run, session)
        return session
