"""A checker's lease on one submission."""

import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, Self

from checkerq.client import bodies
from checkerq.client.connection import Connection
from checkerq.client.errors import ClientError, LeaseLost, Refused
from checkerq.client.records import Submission, TaskState, read
from checkerq.client.sources import Content

_LEASE_LOST_CODES = {"already_final", "lease_lost", "not_leased", "not_found", "time_limit"}
_PROGRESS_TIMEOUT = 5
_FIRST_RENEWAL = 0.25
"""Until the server hears from the holder, it takes a lease for one whose reply was lost."""
_REPLY_SECONDS = 2.0
"""How long the reply to a lease request may still need, after the server has granted it."""


class Lease:
    """Made by `Client.lease`. It renews itself until it is ended, so use it in a `with`.

    Leaving the block without a result hands the submission back. If an exception was the cause,
    that counts as a failure.
    """

    submission: Submission
    lost: str | None
    """Why the server will no longer renew it, such as `lease_lost`. Stop work when this is set."""

    def __init__(self, leases: "OpenLeases", document: Any, checker: str, ttl: float) -> None:
        self.submission, self.lost = read(document, Submission), None
        self._leases, self._connection, self._token = leases, leases.connection, document["lease"]
        self._checker, self._ttl, self._leaving = checker, ttl, False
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

    def renew(self) -> None:
        """Renew it now, and wait for the server's answer, which may set `lost`."""
        self._connection.retry(self._renew)

    def succeed(
        self,
        result: object,
        files: Mapping[str, Content] | None = None,
        *,
        private: object = None,
        private_files: Mapping[str, Content] | None = None,
    ) -> None:
        """Report a grade, right or wrong. If the result is refused, the lease stays open.

        Only staff can read `private` and `private_files`.
        """
        self._report({"state": "SUCCESS", "result": result}, files, private, private_files)

    def fail(
        self,
        result: Mapping[str, object],
        files: Mapping[str, Content] | None = None,
        *,
        private: object = None,
        private_files: Mapping[str, Content] | None = None,
    ) -> None:
        """Report that it cannot be graded, even by trying again. The state becomes ERROR."""
        self._report({"state": "ERROR", "result": dict(result)}, files, private, private_files)

    def hand_back(self, error: str | None = None, *, note: str | None = None) -> None:
        """Let it be leased again. An `error` counts as a failure, and delays the next lease.

        A `note` gives the reason for a hand-back that is not a failure.
        """
        texts = {"error": bodies.last_of(error, 4096), "note": bodies.last_of(note, 1000)}
        # If the same client leases it next, that must be a new lease and not this one.
        self._leaving = True
        try:
            with suppress(LeaseLost):
                self._end(bodies.given(state="PENDING", **texts), None)
        finally:
            self._ended.set()

    def _report(
        self,
        update: Mapping[str, object],
        files: Mapping[str, Content] | None,
        private: object,
        private_files: Mapping[str, Content] | None,
    ) -> None:
        files, private_files = files or {}, private_files or {}
        if both := files.keys() & private_files.keys():
            raise ClientError(f"The file {min(both)!r} cannot be both public and private.")
        # A server that knows nothing of private files would show them to the learner.
        if private_files and not self._connection.retry(
            partial(self._connection.offers, "upload-check")
        ):
            raise ClientError("The server is too old to keep files private. Upgrade it.")
        hidden = bodies.given(private=private, private_files=list(private_files) or None)
        self._end({**update, **hidden}, {**files, **private_files})

    def _end(self, update: Mapping[str, object], files: Mapping[str, Content] | None) -> None:
        try:
            self._update(update, files)
        except Refused as refusal:
            if refusal.code not in _LEASE_LOST_CODES:
                raise
            # The same result means that an earlier try was stored, and only its reply was lost.
            if not refusal.details.get("same_result"):
                self.lost = refusal.code
                self._ended.set()
                raise LeaseLost(refusal.status, refusal.details) from None
        self._ended.set()
        # A heartbeat may have seen this very update, and taken it for someone else's.
        self.lost = None

    def _update(self, update: Mapping[str, object], files: Mapping[str, Content] | None) -> None:
        send = partial(self._connection.upload, "PATCH", "submission-update", self.submission.id)
        token = self._token
        with bodies.with_files({**update, "lease": token}, files) as first:
            body = first
            while True:
                try:
                    send(None, **body)
                    return
                except Refused as refusal:
                    if not self._has_new_token(refusal.code, token):
                        raise
                token = self._token
                body = bodies.with_other_fields(first, {**update, "lease": token})

    def _keep_alive(self) -> None:
        pause = min(self._ttl / 4, _FIRST_RENEWAL)
        while not self._ended.wait(pause) and not self.lost:
            with suppress(ClientError):
                self._renew()
            pause = self._ttl / 4

    def _renew(self) -> None:
        held = {"id": self.submission.id, "lease": self._token}
        body, asked = bodies.encode({"checker": self._checker, "leases": [held]}), time.monotonic()
        reply = self._connection.once("POST", "heartbeat", timeout=max(self._ttl / 2, 2), **body)
        self._renewed = asked
        for loss in reply["lost"]:
            if not (self._has_new_token(loss["code"], held["lease"]) or self._ended.is_set()):
                self.lost = loss["code"]

    def _has_new_token(self, code: str, refused_token: str) -> bool:
        """Whether the lease was taken over by this checker's own request for more work."""
        if code != "lease_lost" or self._leaving:
            return False
        self._leases.await_replies(lambda: self._token != refused_token)
        return bool(self._token != refused_token)


class OpenLeases:
    """The leases that one client has open."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self._leases: list[Lease] = []
        self._requests = 0
        self._changed = threading.Condition()

    @contextmanager
    def requesting(self) -> Iterator[None]:
        with self._changed:
            self._requests += 1
        try:
            yield
        finally:
            with self._changed:
                self._requests -= 1
                self._changed.notify_all()

    def await_replies(self, until: Callable[[], bool]) -> None:
        with self._changed:
            self._changed.wait_for(lambda: until() or not self._requests, _REPLY_SECONDS)

    def add(self, document: Any, checker: str, ttl: float) -> Lease | None:
        """Return None if the checker is already working on this submission.

        That happens when a lease lapses during a long poll. The work goes on with the new token.
        """
        with self._changed:
            for lease in self._open():
                same = (lease.submission.id, lease._checker) == (document["id"], checker)
                if same and not lease._leaving:
                    lease._token = document["lease"]
                    # The next request for work then renews it first, which acknowledges it.
                    lease._renewed = -math.inf
                    return None
            lease = Lease(self, document, checker, ttl)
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
