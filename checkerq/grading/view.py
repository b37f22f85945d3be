"""Reads a message as a submission."""

from enum import StrEnum

import msgspec
from msgspec.structs import replace

from checkerq import documents
from checkerq.core.blobs import File
from checkerq.model import DETAILS, Encoding, Message, Record, Status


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
    legacy: bool = False
    """Whether the body is an XQueue body, as one JSON string, rather than the payload."""
    regrade_of: str | None = None
    regraded_as: str | None = None
    # The first storage format kept these three here. They are details now, since they can be large.
    files: tuple[File, ...] = ()
    result_files: tuple[File, ...] = ()
    legacy_result: str | None = None


FILES, RESULT_FILES = f"{DETAILS}/files", f"{DETAILS}/result_files"
LEGACY_RESULT = f"{DETAILS}/legacy_result"
"""The names by which each detail is loaded."""

_PLAIN = Notes()
_decode = msgspec.msgpack.Decoder(Notes).decode
_decode_files = msgspec.msgpack.Decoder(tuple[File, ...]).decode
_LARGE_NOTES = 4096


def notes_of(message: Message) -> Notes:
    return _decode(message.notes) if message.notes else _PLAIN


def pack(notes: Notes) -> bytes:
    return msgspec.msgpack.encode(notes)


def with_notes(message: Message, **changes: object) -> Message:
    return replace(message, notes=pack(replace(notes_of(message), **changes)))


def with_details(message: Message, **values: tuple[File, ...] | str | None) -> Message:
    given = [(k, msgspec.msgpack.encode(v)) for k, v in values.items() if v not in (None, ())]
    return replace(message, details=(*message.details, *given)) if given else message


def files_of(message: Message, field: str = "files") -> tuple[File, ...]:
    """`field` is "files" or "result_files"."""
    stored = message.detail(field)
    return _decode_files(stored) if stored else getattr(notes_of(message), field)


def has_files(message: Message) -> bool:
    """It works on a message whose details have not been loaded."""
    return any(part.name == FILES for part in message.parts) or bool(files_of(message))


def legacy_result_of(message: Message) -> str | None:
    """An XQueue grader's own reply to a submission that came from XQueue."""
    stored = message.detail("legacy_result")
    return msgspec.msgpack.decode(stored, type=str) if stored else notes_of(message).legacy_result


def upgraded(message: Message) -> Message:
    """Move what the first storage format kept in the notes, if it makes them large."""
    if len(message.notes) <= _LARGE_NOTES:
        return message
    notes = notes_of(message)
    moved = {name: getattr(notes, name) for name in ("files", "result_files", "legacy_result")}
    return with_details(with_notes(message, files=(), result_files=(), legacy_result=None), **moved)


def payload_of(message: Message) -> bytes:
    """The payload as JSON."""
    return documents.convert(message.body, message.encoding, Encoding.JSON)
