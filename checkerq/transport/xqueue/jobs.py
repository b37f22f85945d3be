"""A job as XQueue's graders are given it, and their reply. Pull and push graders share both."""

import json
from contextlib import closing
from functools import partial

from checkerq import memory, threads
from checkerq.config import Config
from checkerq.core import Core
from checkerq.core.subscriptions import Subscription
from checkerq.core.uploads import Spool
from checkerq.delivery.http import Http
from checkerq.grading import Grading, legacy, view
from checkerq.grading.lease_loop import Report
from checkerq.grading.leases import HeldLease
from checkerq.grading.submissions import Document
from checkerq.model import BODY, Message
from checkerq.transport.xqueue import pages, replies

_PAGE_SECONDS = 5.0
"""This must fit in the time by which a pushed job's lease outlasts its timeout."""


class Jobs:
    def __init__(self, core: Core, grading: Grading, http: Http, config: Config) -> None:
        self._core, self._grading, self._http, self._config = core, grading, http, config

    async def fields(self, base_url: str, message: Message) -> dict[str, str]:
        message = await self._core.messages.load_one(message, BODY, view.FILES)
        urls = await self._grading.links.files(base_url, message, view.files_of(message))
        body = await threads.compute(len(message.body), legacy.body_of, message)
        return {"xqueue_body": body, "xqueue_files": json.dumps(urls)}

    async def parse_reply(self, message: Message, held: HeldLease, text: str) -> Report:
        depth, leases = self._config.limits.max_nesting, self._grading.leases
        reply = await threads.compute(len(text), replies.read, text, message, depth)
        leases.check_size(result := Document(reply.result))
        return partial(leases.report_legacy, held, result, reply.text)

    async def push(
        self, subscription: Subscription, message: Message, held: HeldLease, seconds: float
    ) -> Report:
        url, project = subscription.endpoint, message.queue.project
        most = self._config.grading.max_result_bytes
        with closing(Spool()) as spool:
            with memory.Reservation(self._core.memory):
                fields = await self.fields(subscription.base_url, message)
                body = await spool.offload(json.dumps(fields).encode())
                del fields
            reply = await self._http.post(
                url,
                body,
                {"Content-Type": "application/json"},
                seconds=seconds,
                login_of=project,
                reply_limit=most,
            )
        text = reply.decode(errors="replace")
        await pages.refuse_page(
            text, partial(self._http.text_of, url, _PAGE_SECONDS, most, project)
        )
        replies.require_grade(text, message)
        return await self.parse_reply(message, held, text)
