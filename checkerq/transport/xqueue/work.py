"""What pull and push graders have in common: the work that they get, and the reply they give."""

import json
from contextlib import suppress

import msgspec

from checkerq import documents
from checkerq.config import Config
from checkerq.core import Core
from checkerq.errors import Invalid, TooLarge
from checkerq.grading import Grading, legacy, view
from checkerq.grading.leases import HeldLease
from checkerq.grading.submissions import Document
from checkerq.model import Encoding, Message
from checkerq.transport.shared.links import Links


class Work:
    def __init__(self, core: Core, grading: Grading, config: Config) -> None:
        self.core, self.grading, self._config = core, grading, config
        self._links = Links(core, config.grading.link_seconds)

    async def fields(self, base_url: str, message: Message) -> dict[str, str]:
        urls = await self._links.files(base_url, message, view.notes_of(message).files)
        return {"xqueue_body": legacy.body_of(message), "xqueue_files": json.dumps(urls)}

    async def report(self, held: HeldLease, text: str) -> None:
        most = self._config.grading.max_result_bytes
        result = Document(msgspec.json.encode(text), text)
        if len(result.raw) > most:
            raise TooLarge(f"xqueue_body must be at most {most} bytes as JSON text.")
        with suppress(Invalid):
            raw = text.encode()
            result = Document(
                raw, documents.parse(raw, Encoding.JSON, self._config.limits.max_nesting)
            )
        await self.grading.leases.report_legacy(held, result, text)
