"""How outages put off a message's deadlines, as pure functions."""

from collections.abc import Sequence

from msgspec.structs import replace

from checkerq.model import Claim, Message, Outage, Suspensions

LONG_OUTAGE = 600.0
"""After a shorter one, a plain message still expires at the time that its poster asked for."""
_TIME_TO_RECONNECT = 5.0


def credit(message: Message, outages: Sequence[Outage]) -> Message:
    """Add the time in which no server could serve the message to its deadlines, once."""
    for outage in outages:
        if outage.total and outage.end > message.credited_at:
            message = _credit(message, outage)
    return message


def with_suspensions(outages: Sequence[Outage], own: Suspensions, now: float) -> list[Outage]:
    """The outages as a queue of a suspended project sees them."""
    present = [] if own.since is None else [Outage(own.since, max(own.since, now), True)]
    total = [outage for outage in (*outages, *own.past, *present) if outage.total]
    # Those that overlap are joined, because `credit` gives nothing for the time before the last.
    joined: list[Outage] = []
    for outage in sorted(total, key=lambda outage: outage.start):
        if joined and outage.start <= joined[-1].end:
            joined[-1] = replace(joined[-1], end=max(outage.end, joined[-1].end))
        else:
            joined.append(outage)
    return [*joined, *(outage for outage in outages if not outage.total)]


def overlap(claim: Claim, until: float, outages: Sequence[Outage]) -> bool:
    """Whether any server had an outage between the claim's last renewal and `until`."""
    return any(outage.start <= until and outage.end >= claim.renewed_at for outage in outages)


def _credit(message: Message, outage: Outage) -> Message:
    def lost_since(moment: float) -> float:
        return max(0.0, outage.end - max(outage.start, moment, message.credited_at))

    claim, visible_at, expires_at = message.claim, message.visible_at, message.expires_at
    if message.retention is not None or outage.end - outage.start >= LONG_OUTAGE:
        began = message.outcome.at if message.outcome else message.created_at
        expires_at += lost_since(began) if expires_at > outage.start else 0
    live = message.live_claim
    if live and visible_at > outage.start and (lost := lost_since(live.renewed_at)):
        visible_at = max(visible_at + lost, outage.end + min(live.term, _TIME_TO_RECONNECT))
        deadline = live.deadline and max(visible_at, live.deadline + (visible_at - live.expires_at))
        if live.deadline == live.expires_at:
            deadline = visible_at
        claim = replace(live, expires_at=visible_at, deadline=deadline)
        expires_at = (
            max(expires_at, visible_at + live.grace) if expires_at > outage.start else expires_at
        )
    deliveries = tuple(
        d if d.due_at is None else replace(d, since=d.since + lost_since(d.since))
        for d in message.deliveries
    )
    return replace(
        message,
        claim=claim,
        visible_at=visible_at,
        expires_at=expires_at,
        deliveries=deliveries,
        credited_at=outage.end,
    )
