"""How long a settled message is kept and what is left of it afterwards, as pure functions."""

from msgspec.structs import replace

from checkerq.model import RESULT, Message, Outcome, Retention, Status


def extended(message: Message, least: Retention) -> Message:
    """Apply a queue's retention, which may have been raised since the message was posted."""
    outcome, own = message.outcome, message.retention
    if message.is_reduced and outcome is not None:
        until = outcome.at + least.summaries
        return replace(message, expires_at=until) if until > message.expires_at else message
    if own is None or message.status is Status.SPENT:
        return message
    if least.summaries > message.summary_retention:
        message = replace(message, summary_retention=least.summaries)
    if least.messages > own:
        until = max(message.expires_at, outcome.at + least.messages if outcome else 0)
        message = replace(message, retention=least.messages, expires_at=until)
    return message


def reduced(message: Message) -> Message | None:
    """What is left of a settled message when its retention ends."""
    outcome = message.outcome
    if outcome is None or message.owner is None or message.status is Status.SPENT:
        return None
    if (until := outcome.at + message.summary_retention) <= message.expires_at:
        return None
    left = Message(
        id=message.id,
        queue=message.queue,
        body=b"",
        created_at=message.created_at,
        expires_at=until,
        owner=message.owner,
        background=message.background,
        priority=message.priority,
        lane=message.lane,
        idempotency_key=message.idempotency_key,
        notes=message.notes,
        status=Status.SPENT,
        sequence=message.sequence,
        rank=message.rank,
        number=message.number,
        credited_at=message.credited_at,
        attempts=tuple(replace(attempt, error="") for attempt in message.attempts[-1:]),
        outcome=replace(outcome, status=message.status),
        version=message.version,
        queue_uid=message.queue_uid,
        parts=tuple(part for part in message.parts if part.name == RESULT),
    )
    # The first storage format has no summaries. Such a result stays until the upgrade has made one.
    lacks_summary = message.status is Status.SUCCEEDED and not message.summary
    return left if lacks_summary else with_summary(left, message.summary)


def with_summary(message: Message, summary: bytes) -> Message:
    if (outcome := message.outcome) is None or not message.is_reduced:
        return replace(message, summary=summary)
    bare = Outcome(outcome.at, None, outcome.reason, outcome.status)
    return replace(message, summary=summary, outcome=bare, parts=(), details=())
