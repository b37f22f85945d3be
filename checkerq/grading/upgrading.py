"""Brings submissions of the first storage format up to date."""

from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from checkerq import threads
from checkerq.core.messages import Messages
from checkerq.core.upgrade import Rewrite
from checkerq.errors import NotFound
from checkerq.grading import scores, view
from checkerq.model import RESULT, Message
from checkerq.storage import with_summary

_LARGE_NOTES = 4096
_NOW_DETAILS = {"files": (), "result_files": (), "legacy_result": None}
_SMALL_RESULT = 1024
"""Without an owner, a result of this size is read when it is listed, and gets no summary."""


async def prepare(messages: Messages, mark_retention: int, message: Message) -> Rewrite | None:
    summary, graded = b"", view.state_of(message) is view.State.SUCCESS
    if graded and not message.summary and (message.owner or message.size > _SMALL_RESULT):
        with suppress(NotFound):
            outcome = (await messages.load_one(message, RESULT)).outcome
            result = (outcome and outcome.body) or b"null"
            summary = await threads.compute(len(result), scores.summarise, result, None, None)
    rewrite = partial(_rewritten, summary, mark_retention)
    return rewrite if rewrite(message) != message else None


def _rewritten(summary: bytes, mark_retention: int, message: Message) -> Message:
    notes = view.notes_of(message)
    moved = {name: getattr(notes, name) for name in _NOW_DETAILS}
    # An owner's notes outlive the submission, so they must hold none of its content.
    if moved != _NOW_DETAILS and (message.owner or len(message.notes) > _LARGE_NOTES):
        message = view.with_notes(message, **_NOW_DETAILS)
        message = message if message.is_reduced else view.with_details(message, **moved)
    if message.owner and not message.number and not message.is_reduced:
        message = replace(message, summary_retention=mark_retention)
    return with_summary(message, summary) if summary and not message.summary else message
