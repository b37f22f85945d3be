"""Takes large content out of a message for storing, and puts it back for reading."""

import secrets
from collections.abc import Collection, Mapping
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from checkerq.model import BODY, DETAILS, EVENTS_PER_PART, PROGRESS, RESULT, Message, Part

INLINE_BYTES = 8 << 10
"""Content up to this size stays in the record, so that a small message is a single write."""


class NewPart(NamedTuple):
    token: int
    queue_uid: int
    message_id: str
    value: bytes


def is_large(message: Message) -> bool:
    """Whether `split` would take anything out of it."""
    return (
        len(message.body) > INLINE_BYTES
        or len(message.progress) > EVENTS_PER_PART
        or (message.outcome is not None and len(message.outcome.body or b"") > INLINE_BYTES)
        or any(len(value) > INLINE_BYTES for _, value in message.details)
    )


def split(message: Message, new_parts: list[NewPart]) -> Message:
    """The message without its large content, which is appended to `new_parts`."""
    if not is_large(message):
        return message
    parts = list(message.parts)

    def apart(name: str, value: bytes, always: bool = False) -> bool:
        if large := always or len(value) > INLINE_BYTES:
            # A random token keeps two writers that race from overwriting each other's part.
            parts.append(Part(name, secrets.randbits(62), len(value)))
            new_parts.append(NewPart(parts[-1].token, message.queue_uid, message.id, value))
        return large

    outcome, progress = message.outcome, message.progress
    body = b"" if apart(BODY, message.body) else message.body
    if outcome is not None and apart(RESULT, outcome.body or b""):
        outcome = replace(outcome, body=b"")
    details = tuple(item for item in message.details if not apart(f"{DETAILS}/{item[0]}", item[1]))
    # The last event always stays in the record, where the next write can see it.
    while len(progress) > EVENTS_PER_PART:
        name = f"{PROGRESS}/{message.progress_count - len(progress):08}"
        apart(name, msgspec.msgpack.encode(progress[:EVENTS_PER_PART]), always=True)
        progress = progress[EVENTS_PER_PART:]
    return replace(
        message, body=body, outcome=outcome, details=details, progress=progress, parts=tuple(parts)
    )


def named(message: Message, names: Collection[str]) -> list[Part]:
    """The parts that have one of these names, or are of one of these kinds of content."""
    return [p for p in message.parts if p.name in names or p.name.partition("/")[0] in names]


def join(message: Message, values: Mapping[int, bytes]) -> Message:
    """Put back the parts that `values` holds, by token."""
    body, outcome, details, earlier = message.body, message.outcome, message.details, []
    for part in sorted(message.parts, key=lambda part: part.name):
        kind, _, name = part.name.partition("/")
        if (value := values.get(part.token)) is None:
            continue
        if kind == BODY:
            body = value
        elif kind == RESULT and outcome is not None:
            outcome = replace(outcome, body=value)
        elif kind == DETAILS:
            details = (*details, (name, value))
        else:
            earlier += msgspec.msgpack.decode(value, type=list[bytes])
    return replace(
        message,
        body=body,
        outcome=outcome,
        details=details,
        progress=(*earlier, *message.progress),
        parts=tuple(part for part in message.parts if part.token not in values),
    )


def with_content_of(message: Message, whole: Message) -> Message:
    """Fill a message in from a later, fully loaded state of it."""
    outcome = message.outcome and whole.outcome
    progress = whole.progress[: message.progress_count]
    return replace(
        message,
        body=whole.body,
        outcome=outcome,
        details=whole.details,
        progress=progress,
        parts=(),
    )
