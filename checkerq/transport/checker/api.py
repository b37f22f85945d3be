"""What the Checker API's resources share."""

from collections.abc import Collection
from typing import Any

from checkerq.config import Config
from checkerq.core import Core
from checkerq.delivery import Outbox
from checkerq.errors import Invalid, quoted
from checkerq.grading import Grading, view
from checkerq.grading.submissions import no_submission
from checkerq.model import Encoding, Message, QueueKey
from checkerq.transport.shared.forms import MULTIPART, Form
from checkerq.transport.shared.jsonapi import JsonApi
from checkerq.transport.shared.query import Query, default
from checkerq.transport.shared.request import Request, media_type, parse_body
from checkerq.validation import NAME, Definition, integer, number, text

ENCODED_FILES: Definition = {
    NAME: "EncodedFiles",
    "title": "an object that gives each file's name its Base64 text",
    "type": ["object", "null"],
    "additionalProperties": {"type": "string"},
}
SIGNED = Query(project=text(256), expires=integer(0, 2**53), signature=text(64))
DOCUMENT_PART = "submission"


class Api(JsonApi):
    def __init__(self, core: Core, outbox: Outbox, grading: Grading, config: Config) -> None:
        super().__init__(core, config)
        self.outbox, self.grading = outbox, grading
        self.links, self.documents = grading.links, grading.documents
        self.wait = Query(wait=default(number(0, config.limits.max_wait), 0))

    async def locate(self, req: Request, submission_id: str) -> QueueKey:
        key = await self.grading.submissions.locate(req.principal.project, submission_id)
        key, owner = req.principal.key(key.name), req.principal.owner
        if owner and not view.is_owner(
            owner, await self.grading.submissions.get(key, submission_id)
        ):
            raise no_submission()
        return key

    def shown(self, req: Request, document: dict[str, Any]) -> dict[str, Any]:
        """A checker's error text can quote the tests, so an owner's own account is not shown it."""
        if req.principal.owner is not None:
            for attempt in document.get("attempts", ()):
                attempt.pop("error", None)
        return document

    async def linked(self, req: Request, submission_id: str, purpose: str, *parts: str) -> Message:
        """The submission that a signed link gives access to."""
        project = await self.links.check(SIGNED.read(req), submission_id, purpose, *parts)
        key = await self.grading.submissions.locate(project, submission_id)
        return await self.grading.submissions.get(key, submission_id)

    async def body_with_files(
        self, req: Request, form: Form, names: Collection[str]
    ) -> tuple[bytes, Any]:
        """A JSON body, or a multipart one with the JSON in one part and files in the others."""
        if media_type(req.content_type) != MULTIPART:
            return await self.body(req, form.field_bytes, names)
        await form.read(req, never_files=[DOCUMENT_PART])
        if form.fields.keys() != {DOCUMENT_PART}:
            stray = next((name for name in form.fields if name != DOCUMENT_PART), None)
            cause = "" if stray is None else f" The part {quoted(stray)} has no filename."
            raise Invalid(
                f"A multipart body needs a part named {DOCUMENT_PART}, with the JSON of at most "
                f"{form.field_bytes} bytes. Every other part must be a file.{cause}"
            )
        data = form.fields[DOCUMENT_PART]
        return await parse_body(data, Encoding.JSON, self.config.limits.max_nesting, names)
