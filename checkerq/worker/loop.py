"""Leases work whenever the worker is healthy and has a free slot, until it is told to stop."""

import logging
import math
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress

from checkerq.client import Client, ClientError, Lease, LeaseLost, Submission, Unreachable
from checkerq.worker import hand_backs, results
from checkerq.worker.faults import Abandoned, Interrupted, RetryAsked, WorkerFault
from checkerq.worker.hand_backs import HandBack
from checkerq.worker.health import Health
from checkerq.worker.runner import Runner
from checkerq.worker.sources import Leased

log = logging.getLogger("checkerq.worker")

RETRY_SECONDS = 30
"""The client's `retry_for`. A download is then given up; every other call is made again."""

# How long a worker that is stopping waits for the server.
_SECONDS_FOR_RESULTS, _SECONDS_FOR_HAND_BACKS, _SECONDS_IN_A_HURRY = 60, 10, 1
_POLL_INTERVAL = 0.05


class Worker:
    def __init__(
        self,
        client: Client,
        take: Callable[[], Lease | None],
        report_health: Callable[[str | None], object],
        runner: Runner,
        concurrency: int,
    ) -> None:
        self._client, self._take, self._runner = client, take, runner
        self._slots = threading.Semaphore(concurrency)
        # A result is sent while the next job starts. If results are stuck, only this many pile up.
        self._sending = threading.Semaphore(concurrency)
        # Draining ends the leasing. Stopping, which comes later, also ends the jobs.
        self._draining, self._stopping = threading.Event(), threading.Event()
        self._health = Health(runner.self_test, report_health, self._draining)
        self._open: set[Lease] = set()
        self._delivering: set[Lease] = set()
        self._failure: Exception | None = None

    def run(self, signals: Callable[[], int], drain: float = 0) -> None:
        """`signals` counts the requests to stop. Raises whatever made leasing impossible."""
        self._health.start()
        # The threads are daemons, so that a long poll or a dead server cannot delay the exit.
        threading.Thread(target=self._lease, daemon=True).start()
        _wait(lambda: signals() or self._failure, math.inf)
        self._draining.set()
        if drain and self._open:
            log.info("Draining: running jobs have %g seconds to finish.", drain)
            _wait(lambda: signals() > 1 or not self._open, drain)
        self._stopping.set()
        _wait(lambda: not self._open, _SECONDS_IN_A_HURRY)
        if self._delivering:
            log.info("Waiting for the server to take %d results.", len(self._delivering))
        # A job that is still open may be waiting for a download.
        for lease in self._open - self._delivering:
            with suppress(RuntimeError):
                threading.Thread(target=self._give_up, args=[lease], daemon=True).start()
        _wait(lambda: signals() > 1 or not self._open, _SECONDS_FOR_HAND_BACKS)
        longer = _SECONDS_FOR_RESULTS - _SECONDS_FOR_HAND_BACKS
        _wait(lambda: signals() > 1 or not self._delivering, longer)
        _wait(lambda: not self._open, _SECONDS_IN_A_HURRY)
        if self._open:
            log.warning("The server was not told of %d jobs, which will lapse.", len(self._open))
        if self._failure:
            raise self._failure

    def _lease(self) -> None:
        try:
            while self._slots.acquire():
                self._health.wait_until_good()
                if self._draining.is_set():
                    return
                if not self._start_job():
                    self._slots.release()
        except Exception as failure:
            self._failure = failure

    def _start_job(self) -> bool:
        lease = None
        try:
            if lease := self._take():
                self._open.add(lease)
                threading.Thread(target=self._work, args=[lease], daemon=True).start()
                return True
        except Unreachable:
            pass
        except (RuntimeError, OSError, MemoryError) as error:
            # Python raises RuntimeError when the system has no more threads to give.
            cause = f"A job cannot be taken: {error!r}."
            self._health.record_fault(cause)
            if lease:
                self._give_up(lease, hand_backs.unhealthy(cause))
        return False

    def _give_up(self, lease: Lease, hand_back: HandBack = hand_backs.STOPPING) -> None:
        self._hand_back(lease, hand_back)
        self._open.discard(lease)

    def _work(self, lease: Lease) -> None:
        try:
            with ExitStack() as held:
                held.callback(self._slots.release)
                try:
                    hand_back = self._attempt(lease, held)
                except Abandoned:
                    hand_back = hand_backs.STOPPING
            if hand_back:
                self._hand_back(lease, hand_back)
        finally:
            self._open.discard(lease)

    def _attempt(self, lease: Lease, held: ExitStack) -> HandBack | None:
        """Closing `held` frees the job's slot."""
        submission = lease.submission
        # A lease may come from a long poll that began before the signal or the trouble.
        if self._draining.is_set():
            raise Abandoned
        if cause := self._health.cause:
            return hand_backs.unhealthy(cause)
        try:
            self._grade(lease, held)
        except Abandoned:
            raise
        except LeaseLost as loss:
            _log(submission, f"result dropped: {loss}")
        except RetryAsked as asked:
            return HandBack(str(asked), counts=True)
        except WorkerFault as fault:
            return self._after_fault(submission, fault)
        except Exception as error:
            if not isinstance(error, ClientError):
                log.exception("The worker failed on %s.", submission.id)
            return self._after_fault(submission, Interrupted(str(error) or repr(error)))
        self._health.record_success()
        return None

    def _grade(self, lease: Lease, held: ExitStack) -> None:
        if hand_backs.is_suspect(lease.submission):
            self._runner.self_test(self._stopping)
        try:
            with closing(Leased(self._client, lease)) as source:
                outcome = self._runner.grade(source, self._stopping)
                self._delivering.add(lease)
                if self._sending.acquire(blocking=False):
                    held.close()
                    held.callback(self._sending.release)
            _log(lease.submission, results.deliver(lease, outcome))
        finally:
            self._delivering.discard(lease)

    def _after_fault(self, submission: Submission, fault: WorkerFault) -> HandBack:
        if self._draining.is_set():
            # A service manager may have signalled the job along with the worker.
            log.warning("%s ended early: %s", submission.id, fault)
            raise Abandoned
        self._health.record_fault(str(fault), submission.id)
        healthy, others_fail = self._health.test(), self._health.others_fail(submission.id)
        hand_back = hand_backs.after(fault, submission, healthy=healthy, others_fail=others_fail)
        if hand_back.counts:
            self._health.record_blame(submission.id)
        return hand_back

    def _hand_back(self, lease: Lease, hand_back: HandBack) -> None:
        submission, text = lease.submission, hand_back.text
        hold = hand_back.hold
        if submission.deadline and submission.leased:
            # A lease that is held past the queue's limit on run time would count as a failure.
            hold = min(hold, (submission.deadline - submission.leased) / 4)
        self._draining.wait(hold)
        outcome = "handed back as a failure" if hand_back.counts else "handed back"
        outcome = f"dropped ({lease.lost})" if lease.lost else f"{outcome}: {text}"
        error, note = (text, None) if hand_back.counts else (None, text)
        with suppress(ClientError):
            results.until_answered(lambda: lease.hand_back(error, note=note))
        _log(submission, outcome)


def _wait(until: Callable[[], object], seconds: float) -> None:
    end = time.monotonic() + seconds
    while not until() and time.monotonic() < end:
        time.sleep(_POLL_INTERVAL)


def _log(submission: Submission, outcome: str) -> None:
    log.info("%s %s %s", submission.queue, submission.id, outcome)
