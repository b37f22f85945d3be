"""Gets a finished job's result to the server, however long the server is away."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from checkerq.client import ClientError, Lease, Refused, Unreachable
from checkerq.worker.faults import Interrupted, Ungradable

log = logging.getLogger("checkerq.worker")

_BAD_RESULT_STATUSES = (400, 413)
_NO_ROOM_CODES = ("storage_full", "spool_unavailable")
_PAUSE_FOR_PROXY = 30
_ROUNDS = 10
"""Each round of retries lasts for the client's `retry_for`, and then until the server is back."""


@dataclass(frozen=True)
class Outcome:
    result: object
    """The grade, or the Ungradable that says why there is none."""
    private: object = None
    files: dict[str, bytes] = field(default_factory=dict)
    private_files: dict[str, bytes] = field(default_factory=dict)

    @property
    def document(self) -> Any:
        result = self.result
        if isinstance(result, Ungradable):
            return {"reason": result.reason, "error": str(result)}
        return result

    def smaller(self) -> "Outcome | None":
        """The same grade with less beside it, or None if nothing is left to drop."""
        if self.files or self.private_files:
            return Outcome(self.result, self.private)
        return None if self.private is None else Outcome(self.result)


def deliver(lease: Lease, outcome: Outcome) -> str:
    """Return a line for the log."""
    try:
        sent = _send(lease, outcome)
    except Ungradable as refusal:
        sent = _send(lease, outcome := replace(outcome, result=refusal))
    result = sent.result
    line = f"ERROR ({result.reason}): {result}" if isinstance(result, Ungradable) else "SUCCESS"
    if sent.private != outcome.private:
        return f"{line} (the server did not take its files and its private result)"
    return line if sent == outcome else f"{line} (the server did not take its files)"


def until_answered(call: Callable[[], object]) -> None:
    while True:
        with suppress(Unreachable):
            call()
            return


def _send(lease: Lease, outcome: Outcome, rounds: int = _ROUNDS) -> Outcome:
    """Return what the server took."""
    try:
        _post(lease, outcome)
    except Unreachable as error:
        until_answered(lease.renew)
        if rounds > 1:
            return _send(lease, outcome, rounds - 1)
        # The server answers other calls, so it or a proxy cannot take this one request.
        if smaller := outcome.smaller():
            return _send(lease, smaller)
        raise Interrupted(f"The result cannot be delivered. {error}") from None
    except Refused as refusal:
        if refusal.status not in _BAD_RESULT_STATUSES:
            raise
        # A server that keeps no files, or only small ones, still gets the grade.
        if refusal.status == 413 and (smaller := outcome.smaller()):
            return _send(lease, smaller)
        if not refusal.code:
            # This limit is a proxy's. It is no fault of the submission, and someone may raise it.
            cause = f"A proxy refuses the result as too large. {refusal}"
            if rounds <= 1:
                raise Interrupted(cause) from None
            log.warning("%s Trying again.", cause)
            time.sleep(_PAUSE_FOR_PROXY)
            return _send(lease, outcome, rounds - 1)
        raise Ungradable("bad_result", f"The server refused the result: {refusal}") from None
    except ClientError:
        # The client sends no private files to a server that is too old to keep them private.
        if not outcome.private_files:
            raise
        return _send(lease, Outcome(outcome.result, files=outcome.files))
    return outcome


def _post(lease: Lease, outcome: Outcome) -> None:
    """A grade without files waits for as long as the server's disk is full."""
    end = lease.fail if isinstance(outcome.result, Ungradable) else lease.succeed
    while True:
        try:
            end(
                outcome.document,
                outcome.files,
                private=outcome.private,
                private_files=outcome.private_files,
            )
        except Unreachable as error:
            if error.code not in _NO_ROOM_CODES or outcome.files or outcome.private_files:
                raise
        else:
            return
