"""Translates between XQueue's bodies and the Checker API's payloads and results."""

import base64
import time
from collections.abc import Collection, Mapping
from typing import Any

import msgspec

from checkerq import documents
from checkerq.errors import Invalid
from checkerq.grading import coderesponse, lms_messages, view
from checkerq.model import Message, Status

OPAQUE = "xqueue"
"""The type of a legacy body that does not parse."""

_FAILURE_NOTICE = {
    "correct": None,
    "score": 0,
    "msg": '<div class="capa_alert">We were unable to grade this answer. Please look it over and '
    "submit it again, and tell the course staff if it keeps happening.</div>",
}
_MAX_NESTING = 100
_RESULT = ("correct", "score", "msg")


class Body(msgspec.Struct):
    """What the LMS sends."""

    student_response: str
    grader_payload: str | None = None
    student_info: Any = None


def parse(text: str) -> Body | None:
    try:
        body = msgspec.convert(_json_or_none(text, Body.__struct_fields__), Body)
    except msgspec.ValidationError:
        return None
    if isinstance(body.student_info, str):
        body.student_info = _small_or_raw(body.student_info)
    return body


def owner_of(body: Body | None) -> str | None:
    info = body.student_info if body else None
    if isinstance(info, msgspec.Raw):
        info = documents.outline(bytes(info), ["anonymous_student_id"])
    student = info.get("anonymous_student_id") if isinstance(info, dict) else None
    return student[:256] if student and isinstance(student, str) else None


def to_payload(body: Body, lone_file: bytes | None, files: Mapping[str, str]) -> dict[str, Any]:
    answer = body.student_response.encode() if lone_file is None else lone_file
    return {
        "student": base64.b64encode(answer).decode(),
        "problem": body.grader_payload or "",
        "files": files,
        "student_info": body.student_info,
    }


def body_of(message: Message) -> str:
    """The body to give an XQueue grader. One that came through XQueue is passed on unchanged."""
    raw, notes = view.payload_of(message), view.notes_of(message)
    payload = documents.outline(raw, ("student", "problem", "student_info"))
    if notes.legacy or notes.type != coderesponse.NAME:
        return payload if isinstance(payload, str) else raw.decode()
    info = payload.get("student_info") or {
        "anonymous_student_id": message.owner or "",
        "submission_time": time.strftime("%Y%m%d%H%M%S", time.gmtime(view.submitted_at(message))),
        "random_seed": 1,
    }
    body = {
        "grader_payload": payload["problem"],
        "student_response": base64.b64decode(payload["student"]).decode(errors="replace"),
        "student_info": info if isinstance(info, str) else _text(info),
    }
    return _text(body)


def result_of(message: Message) -> str:
    """The grade to send to the LMS. An XQueue grader's reply has been checked already."""
    if (verbatim := view.legacy_result_of(message)) is not None:
        return verbatim
    raw = message.outcome.body if message.outcome else None
    result = documents.outline(raw, _RESULT) if raw and message.status is Status.SUCCEEDED else None
    if isinstance(result, str):
        result = _json_or_none(result, _RESULT)
    score = result.get("score") if isinstance(result, dict) else None
    if not isinstance(result, dict) or type(score) not in (int, float):
        return _text(_FAILURE_NOTICE)
    said = result.get("msg") or ""
    shown = lms_messages.repaired(
        bytes(said).decode() if isinstance(said, msgspec.Raw) else str(said)
    )
    return _text({"correct": result.get("correct") is True, "score": score, "msg": shown})


def _small_or_raw(text: str) -> Any:
    """The value of this JSON, or else None. A long one is checked, but left as `msgspec.Raw`."""
    value, data = _json_or_none(text, ()), text.encode()
    is_long = (
        isinstance(value, dict | list | msgspec.Raw) and len(data) > documents.KEPT_WHOLE_BYTES
    )
    return msgspec.Raw(data) if is_long else value


def _json_or_none(text: str, names: Collection[str]) -> Any:
    try:
        # The depth limit is fixed, so a body that parsed when submitted parses at every lease.
        return documents.outline(text.encode(), names, _MAX_NESTING)
    except Invalid:
        return None


def _text(value: object) -> str:
    return msgspec.json.encode(value).decode()
