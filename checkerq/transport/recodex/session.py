"""Acts for one worker as a checker would: it leases, beats and reports on the worker's behalf."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress

from checkerq.core.long_polls import Wait
from checkerq.errors import Conflict, Error, NotFound, Throttled, Unavailable
from checkerq.grading import progress
from checkerq.grading.leases import HeldLease, LeaseRequest
from checkerq.model import Message, Status
from checkerq.transport.recodex import headers
from checkerq.transport.recodex.frames import Done, Init, Ping, Progress, Verdict
from checkerq.transport.recodex.jobs import Jobs, document
from checkerq.transport.recodex.payload import job_in

log = logging.getLogger(__name__)

ACCOUNT = "recodex:"
_WAIT_SECONDS = 20
_RETRY_SECONDS = 0.5
_BEATS_PER_LEASE = 10
"""So that nearly a whole lease is left whenever the gateway dies."""

Said = Init | Ping | Progress | Done


class WorkerSession:
    def __init__(
        self,
        jobs: Jobs,
        send: Callable[..., Awaitable[bool]],
        others: Collection["WorkerSession"],
        max_run: float,
    ) -> None:
        self._jobs, self._leases, self._send = jobs, jobs.grading.leases, send
        self._others, self._max_run = others, max_run
        self.capabilities: dict[str, object] = {}
        """Empty until the worker has introduced itself."""
        self.name = "unknown"
        self.missed_pings = 0
        self.running: str | None = None
        """The job that keeps it busy, whether or not it still holds the lease."""
        self.leaving = False
        self._silent = self._introduced = False
        self._held: HeldLease | None = None
        self._beat_at = 0.0
        self._inbox: deque[Said] = deque()
        self._stirred: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    def hear(self, said: Said) -> None:
        self.missed_pings = 0
        if isinstance(said, Init) and not self.capabilities:
            self.capabilities, self.name = headers.capabilities(said), headers.checker_name(said)
        if isinstance(said, Ping) and (self._inbox or not self._held):
            return
        # Only an outage lets this many pile up, and a job can do without its progress.
        if len(self._inbox) < progress.MAX_EVENTS * (1 if isinstance(said, Progress) else 2):
            self._inbox.append(said)
            self._stir()

    def leave(self, *, silent: bool) -> None:
        """Finish what has been heard, and stop. A worker that is not silent keeps its lease."""
        self.leaving, self._silent = True, self._silent or silent
        self._stir()

    async def run(self) -> None:
        while self._inbox or not self.leaving or (self._silent and self._held):
            try:
                await self._step()
            except Exception as error:
                if not isinstance(error, Error):
                    log.exception("Attending to the worker %s failed", self.name)
                await asyncio.sleep(_RETRY_SECONDS)

    async def _step(self) -> None:
        self._stirred = asyncio.get_running_loop().create_future()
        if self._inbox:
            said = self._inbox.popleft()
            try:
                await self._act_on(said)
            except (Unavailable, Throttled):
                self._inbox.appendleft(said)  # A worker never repeats itself.
                raise
        elif self.leaving:
            await self._hand_back("The worker went silent.")
        elif self.capabilities and self.running is None:
            await self._lease()
        else:
            await self._stirred

    async def _act_on(self, said: Said) -> None:
        if isinstance(said, Init):
            await self._introduce(said)
        elif isinstance(said, Ping):
            await self._beat()
        else:
            if self.running is None and not self._introduced:
                # What it sent while the gateway was down arrives ahead of its introduction.
                await self._resume(said.job_id)
            if said.job_id != self.running:
                # A worker's last progress may well trail its `done`.
                level = logging.WARNING if isinstance(said, Done) else logging.DEBUG
                log.log(level, "The worker %s spoke of %s, not its job", self.name, said.job_id)
            elif isinstance(said, Done):
                await self._finish(said)
            elif self._held:
                with suppress(Conflict, NotFound):
                    await self._leases.report_progress(self._held, said.event)
                await self._beat()

    async def _introduce(self, init: Init) -> None:
        if headers.capabilities(init) != self.capabilities:
            text = f"The worker {self.name} introduced itself again with different headers."
            log.warning("%s", text)
            await self._jobs.reports.error(self._jobs.key, text)
            return
        # Only the first proves that a job is over, since a later one may have crossed an eval.
        if not self._introduced and init.current_job != self.running:
            await self._hand_back("The worker came back without the job.")
            self.running = None
        if init.current_job and not self._held:
            await self._resume(init.current_job)
        self._introduced = True

    async def _lease(self) -> None:
        key = self._jobs.key
        request = LeaseRequest(
            account=ACCOUNT,
            checker=self.name,
            heartbeat=(await self._jobs.grading.policies.of(key)).lease_seconds,
            capabilities=self.capabilities,
        )
        for message in await self._leases.lease(key, request, Wait(_WAIT_SECONDS, self._stirred)):
            await self._dispatch(message)

    async def _dispatch(self, message: Message) -> None:
        job, held = job_in(message), HeldLease.of(message, ACCOUNT)
        if job is None:
            result = document({"message": "The submission is not a ReCodEx job."})
            await self._leases.report(held, Status.FAILED, result)
            return
        try:
            # Also here, for a regrade or a job whose storing was cut short.
            await self._jobs.remember(job.job_id, message)
            if await self._send("eval", job.job_id, job.job_url, job.result_url):
                self.running, self._held, self._beat_at = job.job_id, held, 0.0
                return
            self.leave(silent=True)
        finally:
            if self._held is None:
                await self._leases.hand_back(held, None)

    async def _resume(self, job_id: str) -> None:
        """Take up the lease on a job that the worker has already, unless it has been passed on."""
        message = await self._jobs.find(job_id)
        self.running = job_id
        if not message or message.outcome or not message.claim or message.claim.holder != ACCOUNT:
            return
        held = HeldLease.of(message, ACCOUNT)
        holders = [other for other in self._others if other._held == held]
        # A holder of the same name is this worker's previous connection, or as good.
        if all(other.name == self.name for other in holders):
            for other in holders:
                other._held = None
            self._held, self._beat_at = held, 0.0
            await self._beat()

    async def _beat(self) -> None:
        if self._held is None or time.monotonic() < self._beat_at:
            return
        try:
            claim = (await self._leases.beat(self._held)).claim
        except (Conflict, NotFound):
            self._held = None
            return
        if claim is not None:
            self._beat_at = time.monotonic() + min(claim.term, self._max_run) / _BEATS_PER_LEASE
            await self._jobs.grading.registry.beating(self._jobs.key.project, ACCOUNT, self.name)
            if claim.renewed_at - claim.started_at > self._max_run:
                await self._hand_back(f"The job ran for more than {self._max_run} seconds.")

    async def _finish(self, done: Done) -> None:
        if self._held is None:
            log.warning("The worker %s finished %s, which it had lost", self.name, done.job_id)
        elif done.verdict is Verdict.INTERNAL_ERROR:
            await self._hand_back(done.message or "The worker had an internal error.")
        else:
            status = Status.SUCCEEDED if done.verdict is Verdict.OK else Status.FAILED
            result = document({"status": done.verdict, "message": done.message})
            await self._end(self._leases.report(self._held, status, result))
        self.running = None

    async def _hand_back(self, error: str) -> None:
        if self._held is not None:
            await self._end(self._leases.hand_back(self._held, error))

    async def _end(self, change: Awaitable[Message]) -> None:
        with suppress(Conflict, NotFound):
            if (message := await change).outcome:
                self._jobs.ended[message.status] += 1
        self._held = None

    def _stir(self) -> None:
        if not self._stirred.done():
            self._stirred.set_result(None)
