"""The terms in which each protocol describes its operations for `/openapi.json`.

A route already has the schemas of its query and its body. A description adds the operation's name
and its replies. Nothing checks a reply at run time: the tests do that.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from checkerq.validation import Definition, fields, named

JSON = "application/json"

ANY: Definition = {}
TEXT: Definition = {"type": "string"}
INTEGER: Definition = {"type": "integer"}
LARGE_INTEGER: Definition = {"type": "integer", "format": "int64"}
NUMBER: Definition = {"type": "number"}
BOOLEAN: Definition = {"type": "boolean"}
BINARY: Definition = {"type": "string", "format": "binary"}
TIME: Definition = {**LARGE_INTEGER, "description": "A Unix time."}
SIZE: Definition = {**LARGE_INTEGER, "description": "In bytes."}
SECONDS: Definition = {**LARGE_INTEGER, "description": "In seconds."}


class Reply(NamedTuple):
    meaning: str
    schema: Definition | None = None
    """None if the reply has no body."""
    media: Mapping[str, Definition] = {}
    """Bodies in other media types than the protocol's usual ones."""
    location: str = ""
    """What the Location header points to, if the reply has one."""


class Operation(NamedTuple):
    name: str
    """Generated clients name a function after it, so it must never change."""
    summary: str
    replies: Mapping[int, Reply]
    """By status. Refusals are the same everywhere, and are not listed."""
    body: str = ""
    """The name of the request body's schema."""
    multipart: Callable[[Definition], Definition] | None = None
    """Makes the schema of a body with files from the schema of the plain body."""
    headers: Mapping[str, Definition] = {}
    notes: Mapping[str, str] = {}
    """Descriptions of parameters, and of the request body's fields."""
    unlisted: Sequence[str] = ()
    """Query parameters that a generated client could not use."""
    auxiliary: bool = False
    """Whether to list it apart, because a new client has no use for it."""


Operations = dict[str, Operation]
"""By the method and the path after the protocol's prefix, such as "GET /queue"."""


class Description(NamedTuple):
    tag: str
    about: str
    operations: Operations
    media_types: Sequence[str] = (JSON,)
    name_prefix: str = ""
    """It goes before each operation's name, since names are unique across all protocols."""


def record(
    name: str,
    about: str,
    always: Mapping[str, Definition],
    sometimes: Mapping[str, Definition] | None = None,
) -> Definition:
    """An object in a reply. It is not closed, because a later release may add fields."""
    return named(name, described(fields({**always, **(sometimes or {})}, list(always)), about))


def described(definition: Definition, about: str) -> Definition:
    return {**definition, "description": about}


def array(item: Definition) -> Definition:
    return {"type": "array", "items": item}


def mapping(value: Definition) -> Definition:
    return {"type": "object", "additionalProperties": value}


def either(*choices: Definition) -> Definition:
    return {"anyOf": list(choices)}


def word(known: Iterable[str]) -> Definition:
    """Text with known values. It is no enum, as a generated client would fail on a new value."""
    words = [str(value) for value in known]
    about = f"One of: {', '.join(words)}. A later release may add others."
    return {"type": "string", "x-extensible-enum": words, "description": about}


def with_files(name: str, parts: Mapping[str, Definition]) -> Definition:
    about = "Every other part is a file. It needs a filename, and is stored under the part's name."
    return {**record(name, about, parts), "additionalProperties": BINARY}


def ok(schema: Definition) -> dict[int, Reply]:
    return {200: Reply(schema.get("description", "Done."), schema)}


def done() -> dict[int, Reply]:
    return {204: Reply("Done.")}
