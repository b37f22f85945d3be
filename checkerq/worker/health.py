"""Whether the worker may lease. After trouble it may not, until its self-test passes."""

import logging
import threading
from collections.abc import Callable
from contextlib import suppress

from checkerq import backoff
from checkerq.worker.faults import Abandoned, WorkerFault

log = logging.getLogger("checkerq.worker")

_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 30.0
_LONGEST_BETWEEN_TESTS = 10.0
_REPORT_INTERVAL = 0.5
_MAX_REMEMBERED = 32


class Health:
    def __init__(
        self,
        self_test: Callable[[threading.Event], object],
        report: Callable[[str | None], object],
        stopping: threading.Event,
    ) -> None:
        self._self_test, self._report, self._stopping = self_test, report, stopping
        self.cause: str | None = None
        self._faults = 0
        self._failed_jobs: set[str] = set()
        """The submissions that met trouble since a job last ended in the ordinary way."""
        self._changed = threading.Condition()

    def start(self) -> None:
        # The threads are started now, because a worker in trouble may be unable to start any.
        for duty in (self._recover, self._keep_reporting):
            threading.Thread(target=duty, daemon=True).start()

    def wait_until_good(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self.cause is None)

    def test(self) -> bool:
        """Run the self-test, and record a failure."""
        try:
            self._self_test(self._stopping)
        except (WorkerFault, MemoryError) as fault:
            self.record_fault(str(fault) or "The worker is out of memory.")
            return False
        return True

    def record_fault(self, cause: str, submission_id: str | None = None) -> None:
        with self._changed:
            if cause != self.cause:
                log.warning("Unhealthy, so not leasing: %s", cause)
            if submission_id and len(self._failed_jobs) < _MAX_REMEMBERED:
                self._failed_jobs.add(submission_id)
            self.cause = cause
            self._faults += 1
            self._changed.notify_all()

    def record_success(self) -> None:
        with self._changed:
            self._failed_jobs.clear()

    def record_blame(self, submission_id: str) -> None:
        """The trouble was this submission's own, so it says nothing about the worker."""
        with self._changed:
            self._failed_jobs.discard(submission_id)

    def others_fail(self, submission_id: str) -> bool:
        with self._changed:
            return bool(self._failed_jobs - {submission_id})

    def _recover(self) -> None:
        with suppress(Abandoned):
            while self._wait_for_cause():
                # The self-test cannot see every fault, so the pause grows as more jobs fail.
                jobs = max(1, len(self._failed_jobs))
                self._stopping.wait(backoff.pause(jobs, _FIRST_PAUSE, _LONGEST_PAUSE))
                tests = 0
                while not self._try_to_return():
                    tests += 1
                    self._stopping.wait(backoff.pause(tests, _FIRST_PAUSE, _LONGEST_BETWEEN_TESTS))

    def _try_to_return(self) -> bool:
        if self._stopping.is_set():
            raise Abandoned
        faults = self._faults
        if not self.test():
            return False
        with self._changed:
            if faults == self._faults:
                log.info("The self-test passes, so leasing again.")
                self.cause = None
                self._changed.notify_all()
        return True

    def _keep_reporting(self) -> None:
        shown_unhealthy = False
        while not self._stopping.wait(_REPORT_INTERVAL):
            if (cause := self.cause) or shown_unhealthy:
                # If the last report is lost, a later request for work has the same effect.
                self._report(cause)
                shown_unhealthy = bool(cause)

    def _wait_for_cause(self) -> str | None:
        with self._changed:
            return self._changed.wait_for(lambda: self.cause)
