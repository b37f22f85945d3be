"""How records are laid out for a database: opaque bytes, plus the fields that it indexes."""

from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from checkerq.model import Message
from checkerq.storage import lifecycle
from checkerq.storage.engine.tables import QueueState

_encode = msgspec.msgpack.Encoder().encode
_decode_message = msgspec.msgpack.Decoder(Message).decode
_decode_queue = msgspec.msgpack.Decoder(QueueState).decode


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
        message.owner,
        message.idempotency_key,
        message.body,
    )


def varying(message: Message) -> Varying:
    claim = message.live_claim
    is_open = message.outcome is None
    return Varying(
        message.version,
        str(message.status),
        lifecycle.due_at(message),
        claim.id if claim else None,
        *(lifecycle.outgoing(message) if message.deliveries else (None, None)),
        message.turn if is_open else None,
        message.supersede_key if is_open else None,
        _encode(replace(message, body=b"")),
    )


def to_message(record: bytes, body: bytes) -> Message:
    return replace(_decode_message(record), body=body)


def queue_record(queue: QueueState) -> bytes:
    return _encode(queue)


def to_queue(record: bytes, version: int, fence: int) -> QueueState:
    queue = _decode_queue(record)
    queue.version, queue.fence = version, fence
    return queue
