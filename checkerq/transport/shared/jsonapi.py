"""What the Checker API and the admin API share: JSON bodies and replies, and queue names."""

from collections.abc import Collection
from typing import Any

import msgspec
from falcon.asgi import Response

from checkerq.config import Config
from checkerq.core import Core
from checkerq.errors import UnsupportedMedia, quoted
from checkerq.model import Encoding, QueueKey
from checkerq.transport.shared.request import Request, media_type, preferred, queue_name_in
from checkerq.validation import Schema

MEDIA_TYPES = ("application/json", "application/vnd.edx.xqueue+json")


class JsonApi:
    def __init__(self, core: Core, config: Config) -> None:
        self.core, self.config = core, config

    def key(self, req: Request, queue_name: str) -> QueueKey:
        return req.principal.key(queue_name_in(queue_name))

    async def checked(self, req: Request, schema: Schema) -> Any:
        _, given = await self.body(req, names=schema.names)
        schema.check(given)
        return given

    async def body(
        self, req: Request, limit: int | None = None, names: Collection[str] = ()
    ) -> tuple[bytes, Any]:
        """The body as bytes and as a value. An empty one is (b"", {})."""
        limits = self.config.limits
        limit, media = limit or limits.max_metadata_bytes, media_type(req.content_type)
        if not media or media in MEDIA_TYPES:
            return await req.document(Encoding.JSON, limit, limits.max_nesting, names)
        # Only reading it shows whether a chunked body is empty.
        if await req.read(limit):
            raise UnsupportedMedia(
                f"Content-Type must be {' or '.join(MEDIA_TYPES)}, not {quoted(media)}."
            )
        return b"", {}


def reply(req: Request, resp: Response, document: object, status: int = 200) -> None:
    resp.status = status
    resp.content_type = preferred(req.raw.get(b"accept"), MEDIA_TYPES)
    resp.data = msgspec.json.encode(document)
