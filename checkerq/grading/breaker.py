"""A circuit breaker: it pauses a push subscription while its grader is down or broken."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from enum import Enum, auto

from checkerq import backoff
from checkerq.delivery.http import Undelivered

log = logging.getLogger(__name__)

FIRST_PAUSE, LONGEST_PAUSE = 0.5, 30.0
_DOWN = {502, 503, 504, *range(520, 531)}
"""What a proxy answers for a grader that is not there."""
_MISCONFIGURED = {*range(300, 400), 401, 403, 404, 405, 407, 408, 429}
"""No submission's content causes these."""
DIFFERENT_FAILURES = 3
"""A grader that fails this many different submissions in a row is taken to be broken."""


class MaintenancePage(Undelivered):
    """The endpoint gives the same web page to a request with no job."""


class Blame(Enum):
    GRADER = auto()
    UNKNOWN = auto()
    """Probably the grader's fault, but the submission could have caused it."""
    SUBMISSION = auto()


class Breaker:
    """All of one subscription's loops share it. While it is open, one of them at a time may try."""

    def __init__(
        self,
        name: str,
        probe: Callable[[], Awaitable[int | None]],
        report: Callable[[str], Awaitable[None]],
    ) -> None:
        """`report` is given the cause before each pause."""
        self._name, self._probe, self._report = name, probe, report
        self.cause: str | None = None
        """Why it is open, or None while all is well."""
        self.worked_at = 0.0
        """When the last job that got a grade was leased."""
        self._failed: set[str] = set()
        self._pauses = 0
        self._trial = asyncio.Lock()
        self._tester: object = None

    async def admit(self, caller: object, stop: asyncio.Future[None]) -> None:
        """Wait until the caller may lease a job. While it is open, that job is a trial."""
        if self._tester is not caller and self.cause is not None:
            await self._trial.acquire()
            self._tester = caller
        while self.cause is not None and not stop.done():
            self._pauses += 1
            await self._report(self.cause)
            await asyncio.wait(
                [stop], timeout=backoff.pause(self._pauses, FIRST_PAUSE, LONGEST_PAUSE)
            )
            if not stop.done() and (status := await self._probe()) and status not in _DOWN:
                return
        self.leave(caller)

    def leave(self, caller: object) -> None:
        if self._tester is caller:
            self._tester = None
            self._trial.release()

    def succeeded(self) -> None:
        if self.cause is not None:
            log.info("%s works again", self._name)
        self.cause, self._pauses = None, 0
        self._failed.clear()

    def failed(self, submission_id: str, error: Exception) -> Blame:
        sent, status = (
            (error.sent, error.status) if isinstance(error, Undelivered) else (True, None)
        )
        repeated = submission_id in self._failed
        if len(self._failed) < DIFFERENT_FAILURES:
            self._failed.add(submission_id)
        if not sent or status in _MISCONFIGURED:
            blame = Blame.GRADER
        elif status in _DOWN or len(self._failed) >= DIFFERENT_FAILURES:
            blame = Blame.UNKNOWN
        else:
            # On a quiet queue, no other job can show whether the grader works. It is not paused,
            # because one bad submission would then delay the next good one.
            return Blame.UNKNOWN if repeated else Blame.SUBMISSION
        if self.cause is None:
            log.warning("%s is paused: %s", self._name, error)
        self.cause = str(error)
        return blame
