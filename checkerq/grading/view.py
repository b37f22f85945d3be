"""Reads a message as a submission."""

from enum import StrEnum

import msgspec
from msgspec.structs import replace

from checkerq import documents
from checkerq.core import ids
from checkerq.core.blobs import File
from checkerq.model import DETAILS, Encoding, Message, Reason, Record, Status, canonical_owner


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
    first: str | None = None
    """For a regrade of a regrade, the id of the submission that the owner made."""
    original_number: int = 0
    """For a regrade, the `number` of that submission."""
    clock_lead: float = 0.0
    """How far the servers' time was ahead of the calendar when the owner submitted it."""
    revision: str | None = None
    withdrawn: bool = False
    """Whether it was cancelled by its producer, and not by staff."""
    # The first storage format kept these three here. They are details now, since they can be large.
    files: tuple[File, ...] = ()
    result_files: tuple[File, ...] = ()
    legacy_result: str | None = None

    @property
    def original_id(self) -> str | None:
        return self.first or self.regrade_of


FILES, RESULT_FILES = f"{DETAILS}/files", f"{DETAILS}/result_files"
LEGACY_RESULT = f"{DETAILS}/legacy_result"
PRIVATE, PRIVATE_FILES = f"{DETAILS}/private", f"{DETAILS}/private_files"
"""The names by which each detail is loaded."""

_PLAIN = Notes()
_decode = msgspec.msgpack.Decoder(Notes).decode
_decode_files = msgspec.msgpack.Decoder(tuple[File, ...]).decode


def notes_of(message: Message) -> Notes:
    return _decode(message.notes) if message.notes else _PLAIN


def pack(notes: Notes) -> bytes:
    return msgspec.msgpack.encode(notes)


def with_notes(message: Message, **changes: object) -> Message:
    return replace(message, notes=pack(replace(notes_of(message), **changes)))


def with_details(message: Message, **values: tuple[File, ...] | str | bytes | None) -> Message:
    """Bytes are stored as they are."""
    given = [
        (name, value if isinstance(value, bytes) else msgspec.msgpack.encode(value))
        for name, value in values.items()
        if value not in (None, ())
    ]
    return replace(message, details=(*message.details, *given)) if given else message


def files_of(message: Message, field: str = "files") -> tuple[File, ...]:
    """`field` is "files", "result_files" or "private_files"."""
    stored = message.detail(field)
    return _decode_files(stored) if stored else getattr(notes_of(message), field, ())


def has_files(message: Message) -> bool:
    """It works on a message whose details have not been loaded."""
    return any(part.name == FILES for part in message.parts) or bool(files_of(message))


def legacy_result_of(message: Message) -> str | None:
    """An XQueue grader's own reply to a submission that came from XQueue."""
    stored = message.detail("legacy_result")
    return msgspec.msgpack.decode(stored, type=str) if stored else notes_of(message).legacy_result


def status_of(message: Message) -> Status:
    """For a message of which only the mark is left, it is the status that it ended with."""
    return (message.outcome.status if message.outcome else None) or message.status


def state_of(message: Message) -> State:
    return STATES.get(status_of(message), State.EXPIRED)


def reason_of(message: Message) -> Reason | None:
    return message.outcome.reason if message.outcome else None


def is_owner(owner: str, message: Message) -> bool:
    return message.owner is not None and canonical_owner(owner) == canonical_owner(message.owner)


def submitted_at(message: Message) -> float:
    """Its time by the calendar. A regrade has the time of its original."""
    notes = notes_of(message)
    original = notes.original_id
    return (ids.time_of(original) if original else message.created_at) - notes.clock_lead


def payload_of(message: Message) -> bytes:
    """The payload as JSON."""
    return documents.convert(message.body, message.encoding, Encoding.JSON)
