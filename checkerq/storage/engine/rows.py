"""How records are laid out for a database: opaque bytes, plus the fields that it indexes."""

from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from checkerq.model import Message, canonical_owner
from checkerq.storage import lifecycle
from checkerq.storage.engine import parts
from checkerq.storage.engine.tables import QueueState

_encode = msgspec.msgpack.Encoder().encode
_decode_message = msgspec.msgpack.Decoder(Message).decode
_decode_queue = msgspec.msgpack.Decoder(QueueState).decode
_HAS_PARTS = b"\xc1"
"""No MessagePack starts with this. So a release that knows no parts cannot read such a record,
and cannot take the message for an empty one."""


class Fixed(NamedTuple):
    """The fields that are written once, when the message is inserted."""

    queue_uid: int
    id: str
    project: str
    sequence: int
    lane: str
    priority: int
    rank: int
    owner: str | None
    idempotency_key: str | None
    body: bytes


class Varying(NamedTuple):
    """The fields that every change rewrites. None keeps a message out of that field's index."""

    version: int
    status: str
    due_at: float
    claim_id: str | None
    deliver_to: str | None
    deliver_at: float | None
    open_owner: str | None
    open_supersede_key: str | None
    record: bytes


def fixed(message: Message) -> Fixed:
    return Fixed(
        message.queue_uid,
        message.id,
        message.queue.project,
        message.sequence,
        message.lane,
        message.priority,
        message.rank,
        message.owner and canonical_owner(message.owner),
        message.idempotency_key,
        message.body,
    )


def corrected_owner(message: Message) -> str | None:
    """The first format indexed an owner as it was sent. If that differs, this is the right one."""
    canonical = message.owner and canonical_owner(message.owner)
    return canonical if canonical != message.owner else None


def varying(message: Message) -> Varying:
    claim = message.live_claim
    is_open = message.outcome is None
    outgoing = lifecycle.outgoing(message) if message.deliveries else None
    deliver_to, deliver_at = outgoing[0] if outgoing else (None, None)
    record = _encode(replace(message, body=b""))
    return Varying(
        message.version,
        str(message.status),
        lifecycle.due_at(message),
        claim.id if claim else None,
        deliver_to,
        deliver_at,
        message.turn if is_open else None,
        message.supersede_key if is_open else None,
        _HAS_PARTS + record if message.parts else record,
    )


class Destination(NamedTuple):
    """A message's next delivery to one destination."""

    queue_uid: int
    message_id: str
    deliver_to: str
    deliver_at: float


def other_destinations(message: Message | None) -> set[Destination]:
    """All its destinations but the one in `Varying`. Each needs an index entry of its own."""
    if message is None or len(message.deliveries) < 2:
        return set()
    return {Destination(message.queue_uid, message.id, *o) for o in lifecycle.outgoing(message)[1:]}


def earliest(messages: list[Message], destination: str, limit: int) -> list[Message]:
    """The first of these messages, by the time of their next delivery to the destination."""
    return sorted(messages, key=lambda m: dict(lifecycle.outgoing(m)).get(destination, 0))[:limit]


class Writes:
    """What a driver that keeps parts must store, beside the records, for some changes."""

    def __init__(self, *others: "Writes") -> None:
        self.parts: list[parts.NewPart] = []
        self.unused_parts: list[int] = []
        self.destinations: list[Destination] = []
        self.unused_destinations: list[Destination] = []
        for other in others:
            self.parts += other.parts
            self.unused_parts += other.unused_parts
            self.destinations += other.destinations
            self.unused_destinations += other.unused_destinations

    def add(self, old: Message | None, new: Message | None) -> Message | None:
        """Note a change, and return `new` as its record must be stored."""
        record = new and parts.split(new, self.parts)
        if old is not None and old.parts:
            self.unused_parts += [p.token for p in old.parts if not record or p not in record.parts]
        if (old and old.deliveries) or (new and new.deliveries):
            before, after = other_destinations(old), other_destinations(new)
            self.unused_destinations += before - after
            # Rewriting a message unchanged is how an upgrade indexes those of the first format.
            unchanged = old and new and old.deliveries == new.deliveries
            self.destinations += after if unchanged else after - before
        return record

    def __bool__(self) -> bool:
        return bool(
            self.parts or self.unused_parts or self.destinations or self.unused_destinations
        )


def to_message(record: bytes, body: bytes) -> Message:
    return replace(_decode_message(record.removeprefix(_HAS_PARTS)), body=body)


def queue_record(queue: QueueState) -> bytes:
    return _encode(queue)


def to_queue(record: bytes, version: int, fence: int) -> QueueState:
    queue = _decode_queue(record)
    queue.version, queue.fence = version, fence
    return queue
