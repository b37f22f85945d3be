"""Leases work whenever the worker has a free slot, until it is told to stop."""

import logging
import threading
import time
from collections.abc import Callable

from checkerq.client import Client, Lease
from checkerq.worker.runner import Runner

log = logging.getLogger("checkerq.worker")

_SHUTDOWN_SECONDS = 10


class Worker:
    def __init__(
        self, client: Client, take: Callable[[], Lease | None], runner: Runner, concurrency: int
    ) -> None:
        self._client, self._take, self._runner = client, take, runner
        self._slots = threading.Semaphore(concurrency)
        self._stopping = threading.Event()
        self._jobs: list[threading.Thread] = []
        self._failure: Exception | None = None

    def run(self, told_to_stop: Callable[[], bool]) -> None:
        """Raises whatever made leasing impossible, such as a revoked key."""
        # The threads are daemons, so that a long poll or a dead server cannot delay the exit.
        threading.Thread(target=self._lease, daemon=True).start()
        while not (told_to_stop() or self._failure):
            time.sleep(0.05)
        self._stopping.set()
        end = time.monotonic() + _SHUTDOWN_SECONDS
        while running := [job for job in self._jobs if job.is_alive()]:
            if time.monotonic() > end:
                log.warning("The server was not told of %d jobs, which will lapse.", len(running))
                break
            running[0].join(0.1)
        if self._failure:
            raise self._failure

    def _lease(self) -> None:
        try:
            while self._slots.acquire() and not self._stopping.is_set():
                if (lease := self._take()) is None:
                    self._slots.release()
                    continue
                job = threading.Thread(target=self._grade, args=[lease], daemon=True)
                self._jobs = [*filter(threading.Thread.is_alive, self._jobs), job]
                job.start()
        except Exception as failure:
            self._failure = failure

    def _grade(self, lease: Lease) -> None:
        try:
            with lease:
                if not self._stopping.is_set():
                    self._runner.run(self._client, lease, self._stopping)
        except Exception:
            # Leaving the lease has handed the job back, and the other jobs must go on.
            log.exception("The worker failed on %s.", lease.submission.id)
        finally:
            self._slots.release()
