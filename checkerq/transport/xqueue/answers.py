"""Makes a submission from the header and the body that the LMS sends."""

import hashlib
from typing import NamedTuple

import msgspec

from checkerq import threads
from checkerq.delivery.guard import Guard
from checkerq.errors import Invalid, TooLarge
from checkerq.grading import coderesponse, legacy
from checkerq.grading.callbacks import grade_to
from checkerq.grading.submissions import Document, NewSubmission

MALFORMED = "Queue request has invalid format"
_MAX_HEADER_LENGTH = 16_384


class _Fields(msgspec.Struct):
    lms_callback_url: str
    lms_key: msgspec.Raw
    queue_name: str


class Header(NamedTuple):
    text: str
    callback_url: str
    queue_name: str


def read_header(text: str) -> Header:
    if len(text) > _MAX_HEADER_LENGTH:
        raise Invalid(MALFORMED)
    try:
        fields = msgspec.json.decode(text, type=_Fields)
    except (msgspec.DecodeError, RecursionError):
        raise Invalid(MALFORMED) from None
    return Header(text, fields.lms_callback_url, fields.queue_name)


async def submission(
    header: Header, body: str, guard: Guard, max_bytes: int, base_url: str
) -> NewSubmission:
    url = guard.check_url(header.callback_url, "lms_callback_url")
    raw = msgspec.json.encode(body)
    if len(raw) > max_bytes:
        raise TooLarge(f"xqueue_body must be at most {max_bytes} bytes as JSON text.")
    type_name, owner = await threads.compute(len(raw), _type_and_owner, body)
    return NewSubmission(
        type=type_name,
        payload=Document(raw),
        legacy=True,
        base_url=base_url,
        owner=owner,
        supersede_key=f"xqueue:{hashlib.sha256(url.encode()).hexdigest()}",
        callback=grade_to(url, header.text),
    )


def _type_and_owner(text: str) -> tuple[str, str | None]:
    body = legacy.parse(text)
    return coderesponse.NAME if body else legacy.OPAQUE, legacy.owner_of(body)
