"""One worker's session, which leases jobs, sends heartbeats and reports on the worker's behalf."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from functools import partial
from typing import Any

from checkerq import backoff
from checkerq.core.long_polls import Wait
from checkerq.errors import Conflict, NotFound
from checkerq.grading import breaker
from checkerq.grading.lease_loop import LeaseLoop, Report, retry
from checkerq.grading.leases import HeldLease, LeaseRequest
from checkerq.model import BODY, Message, Status
from checkerq.transport.recodex import headers
from checkerq.transport.recodex.frames import Done, Init, Ping, Progress, Verdict
from checkerq.transport.recodex.inbox import Frame, Inbox
from checkerq.transport.recodex.jobs import ACCOUNT, Jobs, document
from checkerq.transport.recodex.payload import job_in

log = logging.getLogger(__name__)

_WAIT_SECONDS = 20
_BEATS_PER_LEASE = 10
"""With this many, nearly a whole lease is left whenever the gateway dies."""


class WorkerSession(LeaseLoop):
    def __init__(
        self,
        jobs: Jobs,
        send: Callable[..., Awaitable[bool]],
        sessions: Collection[Any],
        max_run: float,
    ) -> None:
        self._jobs, self._leases, self._send = jobs, jobs.grading.leases, send
        self._sessions, self._max_run = sessions, max_run
        self.capabilities: dict[str, object] = {}
        """Empty until the worker has introduced itself."""
        self.name = "unknown"
        self.missed_pings = 0
        self.running: str | None = None
        """The job that keeps the worker busy, whether or not it still holds the lease."""
        self.leaving = self._silent = self._introduced = False
        self.held: HeldLease | None = None
        self._failed: set[str] = set()
        """The jobs on which it has had an internal error since it last finished one."""
        self._beat_at = self._resting_until = 0.0
        self._finished_at = 0.0
        """When it last finished a job, which shows that it worked then."""
        self._tried_at = 0.0
        """When the previous try of its job ended, on any worker. It is 0 for a first try."""
        self._inbox = Inbox(self._wake)
        self._wakeup: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    def receive(self, frame: Frame) -> None:
        self.missed_pings = 0
        if isinstance(frame, Init) and not self.capabilities:
            self.capabilities, self.name = headers.capabilities(frame), headers.checker_name(frame)
        if not isinstance(frame, Ping) or (self.held and not self._inbox):
            self._inbox.add(frame)

    def leave(self, *, silent: bool) -> None:
        """Handle the frames received so far, and stop. Only a silent worker loses its lease."""
        self.leaving, self._silent = True, self._silent or silent
        self._inbox.release_done()
        self._wake()

    @property
    def finished(self) -> bool:
        return self.leaving and not self._inbox

    async def next_job(self) -> Message | None:
        self.held, self._wakeup = None, asyncio.get_running_loop().create_future()
        if self._inbox:
            return await retry(partial(self._handle_without_lease, self._inbox.take()))
        if not self.capabilities or self.running is not None:
            await self._wakeup
            return None
        if (rest := self._resting_until - time.monotonic()) > 0:
            await asyncio.wait([self._wakeup], timeout=rest)
            return None
        key = self._jobs.key
        request = LeaseRequest(
            account=ACCOUNT,
            checker=self.name,
            heartbeat=(await self._jobs.grading.policies.of(key)).lease_seconds,
            capabilities=self.capabilities,
        )
        leased = await self._leases.lease(key, request, Wait(_WAIT_SECONDS, self._wakeup))
        return leased[0] if leased else None

    async def grade(self, message: Message) -> Report | None:
        self._beat_at = 0.0
        self._tried_at = message.attempts[-1].ended_at if message.attempts else 0.0
        report = await (retry(self._beat) if self.held else self._send_job(message))
        while self.held and not report:
            self._wakeup = asyncio.get_running_loop().create_future()
            if self._inbox:
                try:
                    report = await retry(partial(self._handle_with_lease, *self._inbox.take_run()))
                except Exception as error:
                    if isinstance(error, Conflict | NotFound):
                        raise
                    # The worker still has the job, so the lease is kept for its result.
                    log.exception("A message from the worker %s could not be handled", self.name)
            elif self.leaving:
                return self._hand_back("The worker went silent.") if self._silent else None
            else:
                await self._wakeup
        return report

    async def _send_job(self, message: Message) -> Report | None:
        message = await retry(partial(self._jobs.core.messages.load_one, message, BODY))
        job, self.held = job_in(message), HeldLease.of(message, ACCOUNT)
        if job is None:
            result = document({"message": "The submission is not a ReCodEx job."})
            return partial(self._leases.report, self.held, Status.FAILED, result)
        if message.handouts > 1 and await retry(partial(self._jobs.finish_if_uploaded, message)):
            self.held = None
            return None
        # A regrade, or a job whose storing was interrupted, has not been remembered yet.
        await retry(partial(self._jobs.remember, job.job_id, message))
        # The worker may have left during an outage, which must not cost the job an attempt.
        if self.leaving or not await self._send("eval", job.job_id, job.job_url, job.result_url):
            self.leave(silent=True)
            return self._hand_back(None)
        self.running = job.job_id
        return None

    async def _handle_without_lease(self, frame: Frame) -> Message | None:
        """Returns the submission, if the frame shows that the worker is already running one."""
        if isinstance(frame, Init) and await self._is_consistent(frame):
            self.running = self.running if self._introduced else None
            self._introduced = True
            return await self._resume(frame.current_job) if frame.current_job else None
        if isinstance(frame, Init | Ping):
            return None
        # What the worker sent while the gateway was down arrives before its introduction.
        if not (self.running or self._introduced) and (resumed := await self._resume(frame.job_id)):
            self._inbox.put_back(frame)
            return resumed
        if self._is_about_its_job(frame) and isinstance(frame, Done):
            log.warning("The worker %s finished %s, which it had lost", self.name, frame.job_id)
            self.running = None
        return None

    async def _handle_with_lease(self, frame: Frame, *more: Progress) -> Report | None:
        if isinstance(frame, Init):
            if await self._is_consistent(frame):
                # Only the first init shows that a job is gone: a later one may predate an eval.
                if not self._introduced and frame.current_job != self.running:
                    self._inbox.put_back(frame)
                    return self._hand_back("The worker came back without the job.")
                self._introduced = True
        elif isinstance(frame, Ping):
            return await self._beat()
        elif self._is_about_its_job(frame):
            if isinstance(frame, Done):
                return self._finish(frame)
            with suppress(Conflict, NotFound):
                if self.held:
                    await self._leases.report_progress(
                        self.held, *(p.event for p in (frame, *more))
                    )
            return await self._beat()
        return None

    async def _is_consistent(self, init: Init) -> bool:
        if headers.capabilities(init) == self.capabilities:
            return True
        text = f"The worker {self.name} introduced itself again with different headers."
        log.warning("%s", text)
        await self._jobs.reports.error(self._jobs.key, text)
        return False

    def _is_about_its_job(self, frame: Progress | Done) -> bool:
        if frame.job_id != self.running:
            level = logging.WARNING if isinstance(frame, Done) else logging.DEBUG
            log.log(level, "The worker %s spoke of %s, not its job", self.name, frame.job_id)
        return frame.job_id == self.running

    async def _resume(self, job_id: str) -> Message | None:
        """Take over the lease on a job that the worker already has, unless another has it now."""
        message = await self._jobs.find(job_id)
        self.running = job_id
        if not message or message.outcome or not message.claim or message.claim.holder != ACCOUNT:
            return None
        held = HeldLease.of(message, ACCOUNT)
        holders = [other for other in self._sessions if other.held == held]
        # A holder with the same name is this worker's previous connection, or one just like it.
        if any(other.name != self.name for other in holders):
            return None
        for other in holders:
            other.held = None
        self.held = held
        return message

    async def _beat(self) -> Report | None:
        if self.held is None or time.monotonic() < self._beat_at:
            return None
        if (claim := (await self._leases.beat(self.held)).claim) is not None:
            self._beat_at = time.monotonic() + min(claim.term, self._max_run) / _BEATS_PER_LEASE
            registry = self._jobs.grading.registry
            await registry.record_heartbeat(self._jobs.key.project, ACCOUNT, self.name)
            if claim.renewed_at - claim.started_at > self._max_run:
                return self._hand_back(f"The job ran for more than {self._max_run} seconds.")
        return None

    def _finish(self, done: Done) -> Report:
        self.running = None
        if done.verdict is Verdict.INTERNAL_ERROR:
            self._failed.add(done.job_id)
            # A worker that fails different jobs in a row is broken, and takes less and less work.
            if broken := len(self._failed) >= breaker.DIFFERENT_FAILURES:
                pause = backoff.pause(len(self._failed), breaker.FIRST_PAUSE, breaker.LONGEST_PAUSE)
                self._resting_until = time.monotonic() + pause
            error = done.message or "The worker had an internal error."
            # On a quiet queue, no other job shows whether workers or their file server are broken.
            excusable = broken or self._finished_at < self._tried_at
            return partial(
                self._end, partial(self._leases.hand_back, error=error, excusable=excusable)
            )
        self._failed.clear()
        self._finished_at = self._jobs.core.clock()
        status = Status.SUCCEEDED if done.verdict is Verdict.OK else Status.FAILED
        result = document({"status": done.verdict, "message": done.message})
        return partial(self._end, lambda held: self._leases.report(held, status, result))

    def _hand_back(self, error: str | None) -> Report:
        return partial(self._end, lambda held: self._leases.hand_back(held, error))

    async def _end(self, change: Callable[[HeldLease], Awaitable[Message]]) -> None:
        # While this was being retried, the worker's next connection may have taken the lease over.
        if self.held and (message := await change(self.held)).outcome:
            self._jobs.ended[message.status] += 1

    def _wake(self) -> None:
        if not self._wakeup.done():
            self._wakeup.set_result(None)
