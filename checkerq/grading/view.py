"""Reads a message as a submission."""

from enum import StrEnum

import msgspec
from msgspec.structs import replace

from checkerq import documents
from checkerq.core.blobs import File
from checkerq.model import Encoding, Message, Record, Status


class State(StrEnum):
    PENDING = "PENDING"
    LEASED = "LEASED"
    SUCCESS = "SUCCESS"
    ERROR = "ERROR"
    EXPIRED = "EXPIRED"


STATES = {
    Status.READY: State.PENDING,
    Status.DELAYED: State.PENDING,
    Status.CLAIMED: State.LEASED,
    Status.SUCCEEDED: State.SUCCESS,
    Status.FAILED: State.ERROR,
    Status.ABANDONED: State.EXPIRED,
}


class Notes(Record, frozen=True):
    """What grading keeps in `Message.notes`. A plain message reads as the defaults."""

    type: str = "message"
    files: tuple[File, ...] = ()
    result_files: tuple[File, ...] = ()
    legacy: bool = False
    """Whether the body is an XQueue body, as one JSON string, rather than the payload."""
    legacy_result: str | None = None
    """An XQueue grader's own reply to such a submission."""
    regrade_of: str | None = None
    regraded_as: str | None = None


_PLAIN = Notes()
_decode = msgspec.msgpack.Decoder(Notes).decode


def notes_of(message: Message) -> Notes:
    return _decode(message.notes) if message.notes else _PLAIN


def pack(notes: Notes) -> bytes:
    return msgspec.msgpack.encode(notes)


def with_notes(message: Message, **changes: object) -> Message:
    return replace(message, notes=pack(replace(notes_of(message), **changes)))


def payload_of(message: Message) -> bytes:
    """The payload as JSON."""
    return documents.convert(message.body, message.encoding, Encoding.JSON)
