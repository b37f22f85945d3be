"""The Submission and Queue documents, which replies and callbacks both carry."""

from functools import partial
from typing import Any

import msgspec

from checkerq import threads
from checkerq.core.messages import Messages
from checkerq.core.uploads import Upload
from checkerq.grading import legacy, requirements, scores, view
from checkerq.grading.files import Files
from checkerq.grading.links import Links, queue_url, submission_url
from checkerq.model import BODY, RESULT, Attempt, Delivery, Encoding, Message, QueueKey

_ALL_BUT_PAYLOAD = (RESULT, view.FILES, view.RESULT_FILES)


class Documents:
    def __init__(self, messages: Messages, files: Files, links: Links, max_answer: int) -> None:
        self._max_answer = max_answer
        self._messages, self._files, self._links = messages, files, links

    async def whole(self, base_url: str, message: Message) -> dict[str, Any]:
        """It leaves out the private part, which a caller must add on purpose."""
        message = await self._messages.load_one(message, BODY, *_ALL_BUT_PAYLOAD)
        notes = view.notes_of(message)
        size = len(message.body) if notes.legacy or message.encoding is not Encoding.JSON else 0
        document = await self.without_payload(base_url, message)
        payload: object = msgspec.Raw(await threads.compute(size, view.payload_of, message))
        if notes.legacy and (body := await threads.compute(size, _legacy_body, message)):
            lone_file = None if body.student_response else await self._lone_file(message)
            urls = {file["name"]: file["url"] for file in document.get("files", ())}
            size = len(lone_file or body.student_response)
            payload = await threads.compute(size, legacy.to_payload, body, lone_file, urls)
        document["payload"] = payload
        return document

    async def _lone_file(self, message: Message) -> bytes | None:
        """The only file's content. One that is too large for a payload is given only as a link."""
        files = view.files_of(message)
        if len(files) != 1 or files[0].size > self._max_answer:
            return None
        return await Upload("", files[0].size, partial(self._files.read, message, files[0])).read()

    async def without_payload(self, base_url: str, message: Message) -> dict[str, Any]:
        message = await self._messages.load_one(message, *_ALL_BUT_PAYLOAD)
        document = summary(base_url, message)
        if message.outcome and message.outcome.body is not None:
            document["result"] = msgspec.Raw(message.outcome.body)
        return document | await self._listed_files(base_url, message, "files", "result_files")

    async def private_part(self, base_url: str, message: Message) -> dict[str, Any]:
        """The fields that only staff may see."""
        message = await self._messages.load_one(message, view.PRIVATE, view.PRIVATE_FILES)
        document = await self._listed_files(base_url, message, "private_files")
        private = message.detail("private")
        return document if private is None else document | {"private": msgspec.Raw(private)}

    async def _listed_files(self, base_url: str, message: Message, *fields: str) -> dict[str, Any]:
        document = {}
        for field in fields:
            if files := view.files_of(message, field):
                urls = await self._links.files(base_url, message, files)
                document[field] = [
                    {"name": f.name, "size": f.size, "sha256": f.sha256, "url": urls[f.name]}
                    for f in files
                ]
        return document


def _legacy_body(message: Message) -> legacy.Body | None:
    return legacy.parse(legacy.body_of(message))


def summary(base_url: str, message: Message) -> dict[str, Any]:
    """The Submission document without its payload, result and files."""
    notes = view.notes_of(message)
    document: dict[str, Any] = {
        "id": message.id,
        "type": notes.type,
        "url": submission_url(base_url, message.id),
        "queue": message.queue.name,
        "state": view.STATES[message.status],
        "enqueued": int(message.created_at),
        # The draft's examples spell it this way.
        "enqueue": int(message.created_at),
        "priority": message.priority,
        "failures": message.failures,
    }
    if message.owner is not None:
        document["owner"] = message.owner
    if notes.regrade_of is not None:
        document["regrade_of"] = notes.regrade_of
    if notes.regrade_of is not None or notes.clock_lead:
        document["submitted"] = int(view.submitted_at(message))
    if notes.revision is not None:
        document["revision"] = notes.revision
    if notes.regraded_as is not None:
        document["regraded_as"] = notes.regraded_as
    if message.lane:
        document["requires"] = requirements.requires_of(message.lane)
    if claim := message.live_claim:
        document["expires"] = int(claim.expires_at)
        document["checker"], document["leased"] = claim.label, int(claim.started_at)
        if claim.deadline is not None:
            document["deadline"] = int(claim.deadline)
    if message.attempts:
        document["attempts"] = list(map(_attempt, message.attempts))
    if outcome := message.outcome:
        document["finished"], document["kept_until"] = int(outcome.at), int(message.expires_at)
        # A large result of the first storage format has no score here until it is upgraded.
        if message.summary or len(outcome.body or b"") <= threads.INLINE_BYTES:
            score = scores.of(message)
            given = {"score": score.value, "max_score": score.out_of}
            document |= {name: number for name, number in given.items() if number is not None}
        if outcome.reason is not None:
            document["reason"] = outcome.reason
        if message.deliveries:
            document["deliveries"] = list(map(render_delivery, message.deliveries))
    return document


def render_queue(base_url: str, key: QueueKey, length: int) -> dict[str, Any]:
    return {"name": key.name, "url": queue_url(base_url, key.name), "length": length}


def render_delivery(delivery: Delivery) -> dict[str, Any]:
    """It shows only the URL's origin, because the whole URL is the producer's secret."""
    state = "delivered" if delivery.delivered else "failed" if delivery.failed else "pending"
    document = {
        "kind": delivery.kind,
        "to": delivery.place,
        "state": state,
        "tries": delivery.tries,
    }
    if delivery.due_at is not None:
        document["next_try"] = int(delivery.due_at)
    return document | ({"error": delivery.error} if delivery.error else {})


def _attempt(attempt: Attempt) -> dict[str, Any]:
    return {
        "checker": attempt.label,
        "started": int(attempt.started_at),
        "ended": int(attempt.ended_at),
        "ending": attempt.ending,
        **({"error": attempt.error} if attempt.error else {}),
    }
