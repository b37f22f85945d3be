"""Gets a finished job's result to the server, however long the server is away."""

from collections.abc import Callable, Mapping
from contextlib import suppress

from checkerq.client import Lease, Refused, Unreachable
from checkerq.worker.faults import Interrupted, Ungradable

_BAD_RESULT_STATUSES = (400, 413)
_ROUNDS = 10
"""Each round of retries lasts for the client's `retry_for`, and then until the server is back."""


def deliver(lease: Lease, result: object, output: Mapping[str, bytes]) -> str:
    """Return a line for the log."""
    try:
        _send(lease, result, output)
    except Ungradable as refusal:
        _send(lease, result := refusal, output)
    return f"ERROR ({result.reason}): {result}" if isinstance(result, Ungradable) else "SUCCESS"


def until_answered(call: Callable[[], object]) -> None:
    while True:
        with suppress(Unreachable):
            call()
            return


def _send(lease: Lease, result: object, output: Mapping[str, bytes], rounds: int = _ROUNDS) -> None:
    try:
        if isinstance(result, Ungradable):
            lease.fail({"reason": result.reason, "error": str(result)}, output)
        else:
            lease.succeed(result, output)
    except Unreachable as error:
        until_answered(lease.renew)
        if rounds > 1:
            _send(lease, result, output, rounds - 1)
        elif output:
            # The server answers other calls, so it or a proxy cannot take this one request.
            _send(lease, result, {})
        else:
            raise Interrupted(f"The result cannot be delivered. {error}") from None
    except Refused as refusal:
        if refusal.status not in _BAD_RESULT_STATUSES:
            raise
        if refusal.status == 413 and output:
            # A server that keeps no files, or only small ones, still gets the grade.
            _send(lease, result, {})
        else:
            raise Ungradable("bad_result", f"The server refused the result: {refusal}") from None
