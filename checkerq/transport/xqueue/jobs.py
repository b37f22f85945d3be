"""A job as XQueue's graders are given it, and their reply. Pull and push graders share both."""

import json
from contextlib import suppress
from functools import partial

import msgspec

from checkerq import documents
from checkerq.config import Config
from checkerq.core.subscriptions import Subscription
from checkerq.delivery.http import Http
from checkerq.errors import Invalid, TooLarge
from checkerq.grading import Grading, legacy, view
from checkerq.grading.lease_loop import Report
from checkerq.grading.leases import HeldLease
from checkerq.grading.submissions import Document
from checkerq.model import Encoding, Message


class Jobs:
    def __init__(self, grading: Grading, http: Http, config: Config) -> None:
        self._grading, self._http, self._config = grading, http, config

    async def fields(self, base_url: str, message: Message) -> dict[str, str]:
        urls = await self._grading.links.files(base_url, message, view.notes_of(message).files)
        return {"xqueue_body": legacy.body_of(message), "xqueue_files": json.dumps(urls)}

    def parse_reply(self, held: HeldLease, text: str) -> Report:
        most = self._config.grading.max_result_bytes
        result = Document(msgspec.json.encode(text), text)
        if len(result.raw) > most:
            raise TooLarge(f"xqueue_body must be at most {most} bytes as JSON text.")
        with suppress(Invalid):
            raw, depth = text.encode(), self._config.limits.max_nesting
            result = Document(raw, documents.parse(raw, Encoding.JSON, depth))
        return partial(self._grading.leases.report_legacy, held, result, text)

    async def push(
        self, subscription: Subscription, message: Message, held: HeldLease, seconds: float
    ) -> Report:
        reply = await self._http.post(
            subscription.endpoint,
            json.dumps(await self.fields(subscription.base_url, message)).encode(),
            {"Content-Type": "application/json"},
            seconds=seconds,
            reply_limit=self._config.grading.max_result_bytes,
        )
        return self.parse_reply(held, reply.decode(errors="replace"))
