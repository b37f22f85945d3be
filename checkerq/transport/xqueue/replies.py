"""Checks a grader's reply before it goes to the LMS, which silently drops what it cannot read."""

import json
import math
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import msgspec

from checkerq import documents
from checkerq.errors import Invalid, quoted
from checkerq.grading import coderesponse, lms_messages, view
from checkerq.json_pieces import has_many_values
from checkerq.model import Message

_FIELDS = ("correct", "score", "msg")
_TRIAL_RUN = "/ungraded_response"
"""The end of the callback URL when a learner only runs Matlab code. The reply is not a grade."""


class Reply(NamedTuple):
    text: str
    """What the LMS is sent."""
    result: bytes
    """What the Checker API shows, as JSON."""


def read(text: str, message: Message, max_nesting: int) -> Reply:
    """Pass a usable reply on as it is, and repair a damaged one. Raises `Invalid` for the rest."""
    raw, notes = text.encode(), view.notes_of(message)
    try:
        fields, reply = documents.outline(raw, _FIELDS, max_nesting), Reply(text, raw)
    except Invalid:
        fields, reply = None, Reply(text, msgspec.json.encode(text))
    if not notes.legacy or any(
        urlsplit(delivery.target).path.endswith(_TRIAL_RUN) for delivery in message.deliveries
    ):
        return reply
    is_json, parses = fields is not None, True
    if not is_json:
        fields, parses = _as_python_reads(text)
    fields = fields if isinstance(fields, dict) else {}
    # Other programs than the LMS use XQueue too, and their replies may be anything.
    if notes.type != coderesponse.NAME and not {"correct", "score"} <= fields.keys():
        return reply

    grade = {"correct": _correct(fields), "score": _score(fields), "msg": fields.get("msg")}
    readable = isinstance(grade["msg"], str) and lms_messages.is_readable(grade["msg"])
    if not readable:
        grade["msg"] = lms_messages.repaired(_text_of(grade["msg"]))
    result = msgspec.json.encode(grade)
    if not (parses and readable) or isinstance(fields["score"], str):
        return Reply(result.decode(), result)
    exact = is_json and all(type(fields[name]) is type(grade[name]) for name in _FIELDS)
    return reply if exact else Reply(text, result)


def require_grade(text: str, message: Message) -> None:
    """Markup or an empty reply may be the result of other jobs, but not of an LMS's answer."""
    notes = view.notes_of(message)
    # `read` checks the replies that go to an LMS, and knows which of them need not be grades.
    if notes.type == coderesponse.NAME and not notes.legacy and text.lstrip()[:1] in ("", "<"):
        raise Invalid(f"Its answer is not a grade: {quoted(text)}.")


def _as_python_reads(text: str) -> tuple[Any, bool]:
    """The value, and whether the LMS can parse it too. It accepts more than JSON, such as NaN."""
    if not has_many_values(text.encode()):
        with suppress(ValueError, RecursionError):
            return json.loads(text), True
        # A grader that builds its JSON by hand leaves line breaks and colour codes unescaped.
        with suppress(ValueError, RecursionError):
            return json.loads(text.removeprefix("\ufeff"), strict=False), False
    return None, False


def _correct(fields: dict[str, Any]) -> bool:
    if "correct" not in fields:
        raise _unusable("it must be a JSON object with correct, score and msg")
    return bool(fields["correct"])


def _score(fields: dict[str, Any]) -> float:
    given = fields.get("score")
    with suppress(ValueError, TypeError, OverflowError):
        score = float(given) if isinstance(given, str | bool) else given
        if score is not None and math.isfinite(score):
            return score
    raise _unusable(f"score must be a number, not {quoted(_text_of(given) or 'null')}")


def _text_of(value: object) -> str:
    if isinstance(value, msgspec.Raw):
        return bytes(value).decode()
    return value if isinstance(value, str) else "" if value is None else json.dumps(value)


def _unusable(why: str) -> Invalid:
    return Invalid(f"The LMS would discard this reply: {why}.", code="unusable_reply")
