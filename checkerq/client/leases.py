"""A checker's lease on one submission."""

import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Self

from checkerq.client import bodies
from checkerq.client.connection import Connection
from checkerq.client.errors import ClientError, LeaseLost, Refused
from checkerq.client.records import Submission, TaskState, read
from checkerq.client.sources import Content

_LEASE_LOST_CODES = {"already_final", "lease_lost", "not_leased", "not_found", "time_limit"}
_PROGRESS_TIMEOUT = 5


class Lease:
    """Made by `Client.lease`. It renews itself until it is ended, so use it in a `with`.

    Leaving the block without a result hands the submission back. If an exception was the cause,
    that counts as a failure.
    """

    submission: Submission
    lost: str | None
    """Why the server will no longer renew it, such as `lease_lost`. Stop work when this is set."""

    def __init__(self, connection: Connection, document: Any, checker: str, ttl: float) -> None:
        self.submission, self.lost = read(document, Submission), None
        self._connection, self._token = connection, document["lease"]
        self._checker, self._ttl = checker, ttl
        self._renewed, self._ended = time.monotonic(), threading.Event()
        threading.Thread(target=self._keep_alive, name="checkerq-heartbeat", daemon=True).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if not self._ended.is_set():
            # If it cannot be handed back, the lease lapses and the work is offered again.
            with suppress(ClientError):
                self.hand_back(repr(error) if isinstance(error, Exception) else None)

    def progress(
        self, command: str, task_id: str | None = None, task_state: TaskState | None = None
    ) -> bool:
        """Tell listeners of a step, and return whether that worked.

        It is tried once and never raises, so that a progress report cannot delay or fail a job.
        """
        event = bodies.given(command=command, task_id=task_id, task_state=task_state)
        try:
            body = bodies.encode({**event, "lease": self._token})
            self._connection.once(
                "POST", "progress-report", self.submission.id, timeout=_PROGRESS_TIMEOUT, **body
            )
        except ClientError:
            return False
        return True

    def succeed(self, result: object, files: Mapping[str, Content] | None = None) -> None:
        """Report a grade, right or wrong. If the result is refused, the lease stays open."""
        self._end({"state": "SUCCESS", "result": result}, files)

    def fail(
        self, result: Mapping[str, object], files: Mapping[str, Content] | None = None
    ) -> None:
        """Report that it cannot be graded, even by trying again. The state becomes ERROR."""
        self._end({"state": "ERROR", "result": dict(result)}, files)

    def hand_back(self, error: str | None = None) -> None:
        """Let it be leased again. An `error` counts as a failure, and delays the next lease."""
        if error is not None:
            error = error[-4096:].encode(errors="replace").decode()
        try:
            with suppress(LeaseLost):
                self._end(bodies.given(state="PENDING", error=error), None)
        finally:
            self._ended.set()

    def _end(self, update: Mapping[str, object], files: Mapping[str, Content] | None) -> None:
        try:
            with bodies.with_files({**update, "lease": self._token}, files) as body:
                self._connection.upload(
                    "PATCH", "submission-update", self.submission.id, None, **body
                )
        except Refused as refusal:
            if refusal.code not in _LEASE_LOST_CODES:
                raise
            # The same result means that an earlier try was stored, and only its reply was lost.
            if not refusal.details.get("same_result"):
                self.lost = refusal.code
                self._ended.set()
                raise LeaseLost(refusal.status, refusal.details) from None
        self._ended.set()

    def _keep_alive(self) -> None:
        while not self._ended.wait(self._ttl / 4) and not self.lost:
            with suppress(ClientError):
                self._renew()

    def _renew(self) -> None:
        held = [{"id": self.submission.id, "lease": self._token}]
        body, asked = bodies.encode({"checker": self._checker, "leases": held}), time.monotonic()
        reply = self._connection.once("POST", "heartbeat", timeout=max(self._ttl / 2, 2), **body)
        self._renewed = asked
        if reply["lost"] and not self._ended.is_set():
            self.lost = reply["lost"][0]["code"]


class OpenLeases:
    """The leases that one client has open."""

    def __init__(self) -> None:
        self._leases: list[Lease] = []
        self._lock = threading.Lock()

    def add(self, lease: Lease) -> Lease:
        with self._lock:
            self._leases = [*self._open(), lease]
        return lease

    def renew_overdue(self) -> None:
        """Renew leases that lapsed in an outage, so that their work is not leased twice."""
        for lease in self._open():
            if time.monotonic() - lease._renewed > lease._ttl / 2:
                lease._renew()

    def stop_renewing(self) -> None:
        for lease in self._open():
            lease._ended.set()

    def _open(self) -> list[Lease]:
        return [lease for lease in self._leases if not (lease._ended.is_set() or lease.lost)]
