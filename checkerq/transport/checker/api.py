"""What the Checker API's resources share: bodies, replies and the Submission document."""

from typing import Any

import msgspec
from falcon.asgi import Response

from checkerq.config import Config
from checkerq.core import Core
from checkerq.errors import UnsupportedMedia, quoted
from checkerq.grading import Grader, requirements, view
from checkerq.model import Encoding, Message, QueueKey
from checkerq.transport.checker import paths
from checkerq.transport.query import Query, default
from checkerq.transport.request import Request, media_type, preferred
from checkerq.validation import number

MEDIA_TYPES = ("application/json", "application/vnd.edx.xqueue+json")

_split = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode


class Api:
    def __init__(self, core: Core, grader: Grader, config: Config) -> None:
        self.core, self.grader, self.config = core, grader, config
        self.wait = Query(wait=default(number(0, config.limits.max_wait), 0))

    def key(self, req: Request, queue_name: str) -> QueueKey:
        return QueueKey(req.principal.project, paths.queue_name(queue_name))

    async def locate(self, req: Request, submission_id: str) -> QueueKey:
        return await self.grader.submissions.locate(req.principal.project, submission_id)

    async def body(self, req: Request, limit: int | None = None) -> tuple[bytes, Any]:
        """The body as bytes and as a value. An empty one is (b"", {})."""
        limits = self.config.limits
        limit, media = limit or limits.max_metadata_bytes, media_type(req.content_type)
        if not media or media in MEDIA_TYPES:
            return await req.document(Encoding.JSON, limit, limits.max_nesting)
        # Only reading it shows whether a chunked body is empty.
        if await req.read(limit):
            raise UnsupportedMedia(
                f"Content-Type must be {' or '.join(MEDIA_TYPES)}, not {quoted(media)}."
            )
        return b"", {}


def raw_field(data: bytes, name: str) -> bytes:
    """One field of a JSON object, exactly as it was sent."""
    return bytes(_split(data)[name])


def reply(req: Request, resp: Response, document: object, status: int = 200) -> None:
    resp.status = status
    resp.content_type = preferred(req.raw.get(b"accept"), MEDIA_TYPES)
    resp.data = msgspec.json.encode(document)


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
