"""What the Checker API's resources share: bodies, replies and the Submission document."""

from typing import Any

import msgspec

from checkerq.config import Config
from checkerq.core import Core
from checkerq.grading import Grader, requirements, view
from checkerq.model import Message, QueueKey
from checkerq.transport.checker import paths
from checkerq.transport.jsonapi import JsonApi
from checkerq.transport.query import Query, default
from checkerq.transport.request import Request
from checkerq.validation import number


class Api(JsonApi):
    def __init__(self, core: Core, grader: Grader, config: Config) -> None:
        super().__init__(core, config)
        self.grader = grader
        self.wait = Query(wait=default(number(0, config.limits.max_wait), 0))

    async def locate(self, req: Request, submission_id: str) -> QueueKey:
        key = await self.grader.submissions.locate(req.principal.project, submission_id)
        return req.principal.key(key.name)


def render(base_url: str, message: Message) -> dict[str, Any]:
    document: dict[str, Any] = {
        "id": message.id,
        "type": view.notes_of(message).type,
        "url": paths.submission_url(base_url, message.id),
        "queue": message.queue.name,
        "state": view.STATES[message.status],
        "enqueued": int(message.created_at),
        # The draft's examples spell it this way.
        "enqueue": int(message.created_at),
        "payload": msgspec.Raw(view.payload_of(message)),
        "priority": message.priority,
        "failures": message.failures,
    }
    if message.owner is not None:
        document["owner"] = message.owner
    if message.lane:
        document["requires"] = requirements.requires_of(message.lane)
    if claim := message.live_claim:
        document["expires"] = int(claim.expires_at)
    if message.attempts:
        document["attempts"] = [
            {
                "checker": attempt.label,
                "started": int(attempt.started_at),
                "ended": int(attempt.ended_at),
                "ending": attempt.ending,
                **({"error": attempt.error} if attempt.error else {}),
            }
            for attempt in message.attempts
        ]
    if outcome := message.outcome:
        document["finished"] = int(outcome.at)
        if outcome.body is not None:
            document["result"] = msgspec.Raw(outcome.body)
        if outcome.reason is not None:
            document["reason"] = outcome.reason
    return document
