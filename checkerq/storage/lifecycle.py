"""Every step in a message's life, as pure functions. docs/architecture.md has the diagram."""

import math
from collections.abc import Callable, Sequence

from msgspec.structs import replace

from checkerq.model import (
    Attempt,
    Claim,
    ClaimRequest,
    Delivery,
    Ending,
    Message,
    Outage,
    Outcome,
    Reason,
    Status,
)
from checkerq.storage import retention
from checkerq.storage.outages import credit, overlap

MAX_ATTEMPTS_KEPT = 20
MAX_EXCUSES = 10
"""A job that kills its checker can look like an outage. So after this many, failures count."""
_NOT_RECEIVED = "Not counted: the checker never confirmed that it had received the lease."
_OUTAGE = "Not counted: a server or its storage was unreachable during the lease."
_CUT_OFF = "Not counted: the checker was alive, but its heartbeats did not arrive."
FAR_FUTURE = 1e18

Change = Callable[[Message, float], Message | None]
"""Given a message and the time, returns its next state, or None to remove it.

It may raise an `Error` to refuse the change. It must have no side effects, because it runs in a
thread, and runs again if another writer changed the message first.
"""


def due_at(message: Message) -> float:
    """When the message next changes by itself, because a delay, a claim or its life ends."""
    if message.status is Status.READY:
        return message.expires_at
    if message.outcome is None:
        return min(message.visible_at, message.expires_at)
    # Retention never ends before the producer has been told.
    return message.expires_at if deliver_at(message) is None else math.inf


def deliver_at(message: Message) -> float | None:
    if not message.deliveries:
        return None
    return min((d.due_at for d in message.deliveries if d.due_at is not None), default=None)


def outgoing(message: Message) -> list[tuple[str, float]]:
    """Each destination with the time of its next delivery, earliest first.

    A destination that has only deliveries that failed for good has the time infinity.
    """
    times: dict[str, float] = {}
    for delivery in message.deliveries:
        if delivery.due_at is not None or delivery.failed:
            name = destination(message.queue.project, delivery.place)
            at = math.inf if delivery.due_at is None else delivery.due_at
            times[name] = min(at, times.get(name, at))
    return sorted(times.items(), key=lambda item: item[1])


def destination(project: str, place: str) -> str:
    return f"{project}\n{place}"


def split_destination(name: str) -> tuple[str, str]:
    project, _, place = name.partition("\n")
    return project, place


def with_delivery(message: Message, now: float, index: int, delivery: Delivery) -> Message:
    deliveries = (*message.deliveries[:index], delivery, *message.deliveries[index + 1 :])
    # After a delivery fails, the message is kept for a full retention so that it can be resent.
    kept_until = now + (message.retention or 0) if delivery.failed else 0
    return replace(message, deliveries=deliveries, expires_at=max(message.expires_at, kept_until))


def as_of(message: Message, now: float, outages: Sequence[Outage] = ()) -> Message | None:
    """The message after every timeout up to `now` is applied, or None if it is gone by then."""
    # Time does not end a pending delivery, but its sender gives up after a time.
    current: Message | None = message if deliver_at(message) is None else credit(message, outages)
    while current is not None and (due := due_at(current)) <= now:
        if (credited := credit(current, outages)) is not current:
            current = credited
        elif current.outcome is not None:
            current = retention.reduced(current)
        elif current.expires_at <= due:
            current = abandon(current, due, Reason.AGE)
        elif claim := current.live_claim:
            current = _lapse(current, claim, outages)
        else:
            current = replace(current, status=Status.READY)
    return current


def _lapse(message: Message, claim: Claim, outages: Sequence[Outage]) -> Message | None:
    due = message.visible_at
    if claim.deadline == due:
        return _fail(_end_attempt(message, due, Ending.OVERRAN), due, Status.READY)
    why = _NOT_RECEIVED if claim.unacknowledged else _OUTAGE if overlap(claim, due, outages) else ""
    if why and message.excuses < MAX_EXCUSES:
        ended = _end_attempt(message, due, Ending.LAPSED, why)
        return replace(ended, status=Status.READY, excuses=message.excuses + 1)
    return _fail(_end_attempt(message, due, Ending.LAPSED, claim_id=claim.id), due, Status.READY)


def excuse_lapse(message: Message, claim_id: str) -> Message:
    """Its holder has shown that it was alive when that claim lapsed, so take the failure back."""
    if message.excuses >= MAX_EXCUSES or all(a.claim_id != claim_id for a in message.attempts):
        return message
    attempts = tuple(
        replace(attempt, claim_id="", error=_CUT_OFF) if attempt.claim_id == claim_id else attempt
        for attempt in message.attempts
    )
    failures, excuses = message.failures - 1, message.excuses + 1
    return replace(message, attempts=attempts, failures=failures, excuses=excuses)


def take(message: Message, now: float, request: ClaimRequest) -> Message:
    """Put a ready message under a new claim."""
    until = now + min(request.ttl, request.max_run or math.inf)
    deadline = None if request.max_run is None else now + request.max_run
    terms = (request.holder, request.label, deadline, request.ttl, request.unacknowledged)
    return replace(
        message,
        status=Status.CLAIMED,
        claim=Claim(request.id, now, now, until, request.grace, *terms),
        visible_at=until,
        expires_at=_expiry(message, until + request.grace, request.max_age),
        handouts=message.handouts + 1,
    )


def renew(message: Message, now: float, claim: Claim, max_age: float | None = None) -> Message:
    """Extend the message's claim. `claim` is the same claim with a new expiry time."""
    if claim.deadline is not None and claim.expires_at > claim.deadline:
        claim = replace(claim, expires_at=claim.deadline)
    return replace(
        message,
        status=Status.CLAIMED,
        claim=replace(claim, renewed_at=now, unacknowledged=False),
        visible_at=claim.expires_at,
        expires_at=_expiry(message, claim.expires_at + claim.grace, max_age),
    )


def release(message: Message, now: float, note: str = "", delay: float = 0) -> Message:
    """Return a claimed message to its old position. This does not count as a failure."""
    ended = _end_attempt(message, now, Ending.RELEASED, note)
    status = Status.DELAYED if delay else Status.READY
    return replace(ended, status=status, claim=None, visible_at=now + delay)


def retry(message: Message, now: float, delay: float, error: str) -> Message | None:
    """Count a failure of a claimed message, and make it ready again after `delay`."""
    ended = _end_attempt(message, now, Ending.FAILED, error)
    return _fail(replace(ended, claim=None, visible_at=now + delay), now, Status.DELAYED)


def settle(message: Message, status: Status, outcome: Outcome) -> Message | None:
    """Store the outcome, end the claim and schedule the deliveries, as one new state."""
    if message.retention is None:
        return None
    # Whoever superseded a message has stopped waiting for it.
    superseded = outcome.reason is Reason.SUPERSEDED
    to_send = [d for d in message.deliveries if d.even_if_superseded or not superseded]
    return replace(
        _end_attempt(message, outcome.at, Ending.SETTLED),
        status=status,
        outcome=outcome,
        credited_at=0.0,
        expires_at=outcome.at + message.retention,
        deliveries=tuple(replace(d, due_at=outcome.at, since=outcome.at) for d in to_send),
    )


def abandon(message: Message, now: float, reason: Reason) -> Message | None:
    """End an open message with no result."""
    return settle(message, Status.ABANDONED, Outcome(now, reason=reason))


def _fail(message: Message, now: float, status: Status) -> Message | None:
    failed = replace(message, status=status, failures=message.failures + 1)
    if message.max_failures is not None and failed.failures >= message.max_failures:
        return abandon(failed, now, Reason.ATTEMPTS)
    return failed


def _end_attempt(
    message: Message, now: float, ending: Ending, error: str = "", claim_id: str = ""
) -> Message:
    claim = message.live_claim
    # Nobody can ask for the history of a message that is not retained.
    if claim is None or message.retention is None:
        return message
    attempt = Attempt(
        claim.label, claim.started_at, now, ending, error, message.progress_count, claim_id
    )
    attempts = (*message.attempts, attempt)
    return replace(message, attempts=attempts[-MAX_ATTEMPTS_KEPT:])


def _expiry(message: Message, wanted: float, max_age: float | None) -> float:
    if max_age is not None:
        wanted = min(wanted, message.created_at + max_age)
    return max(message.expires_at, wanted)
