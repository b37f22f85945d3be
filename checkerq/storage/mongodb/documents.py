"""Records as MongoDB documents. A field that is None is omitted, so it is not indexed.

Large integers come back as `bson.Int64`, which msgspec refuses to encode, so each is made an int.
"""

from collections.abc import Mapping
from types import NoneType
from typing import Any, get_args, get_type_hints

from msgspec.structs import asdict

from checkerq.model import Entry, Message
from checkerq.storage.engine import QueueState, rows

Document = dict[str, Any]

MESSAGE_FIELDS = {"_id": False, "record": True, "body": True}
WRITES_KEPT = 8
"""How many marks a message keeps in `writes`. A bulk write reports only how many updates matched,
so each update adds a random mark, by which the writer can find out which ones were applied."""

_UID_DIGITS = 16
_OPTIONAL = [n for n, kind in get_type_hints(rows.Varying).items() if NoneType in get_args(kind)]


def message_key(uid: int, message_id: str) -> str:
    return f"{uid:0{_UID_DIGITS}x}{message_id}"


def id_in(key: str) -> str:
    return key[_UID_DIGITS:]


def from_message(message: Message) -> Document:
    fields = rows.fixed(message)._asdict() | rows.varying(message)._asdict()
    return {"_id": message_key(message.queue_uid, fields.pop("id")), **_present(fields)}


def changed_fields(old: Message, new: Message) -> Document:
    fields = rows.varying(new)._asdict()
    # A message of the first format has its large body in its document until it is first changed.
    if old.body and not new.body:
        fields["body"] = b""
    if owner := rows.corrected_owner(new):
        fields["owner"] = owner
    return _present(fields)


def update(fields: Document, mark: int) -> Document:
    return {
        "$set": fields,
        "$unset": {name: True for name in _OPTIONAL if name not in fields},
        "$push": {"writes": {"$each": [mark], "$slice": -WRITES_KEPT}},
    }


def update_each(changes: Mapping[str, Document], mark: int) -> list[Document]:
    """As `update`, in one pipeline for several documents. Each finds its fields by its key."""
    # Without $literal, an owner's name that starts with "$" would be read as an expression.
    place = {"$indexOfArray": [{"$literal": list(changes)}, "$_id"]}
    own = {"$arrayElemAt": [{"$literal": list(changes.values())}, place]}
    marks = {"$slice": [{"$concatArrays": [{"$ifNull": ["$writes", []]}, [mark]]}, -WRITES_KEPT]}
    return [
        {"$unset": _OPTIONAL},
        {"$replaceWith": {"$mergeObjects": ["$$ROOT", own, {"writes": marks}]}},
    ]


def to_message(document: Document) -> Message:
    return rows.to_message(document["record"], document["body"])


def from_queue(queue: QueueState) -> Document:
    return {"version": queue.version, "record": rows.queue_record(queue)}


def to_queue(document: Document) -> QueueState:
    return rows.to_queue(document["record"], int(document["version"]), int(document["fence"]))


def from_entry(entry: Entry) -> Document:
    return _present(asdict(entry)) | {"size": len(entry.value)}


def to_entry(document: Document) -> Entry:
    document.pop("size", None)
    numbers: Document = {name: int(document[name]) for name in ("scope", "version")}
    return Entry(**document | numbers)


def _present(fields: Document) -> Document:
    return {name: value for name, value in fields.items() if value is not None}
