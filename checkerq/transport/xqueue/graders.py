"""The pull grader's side: fetching a submission, and posting its result."""

import json
import logging
from functools import partial

import msgspec
from cachetools import LRUCache
from falcon.asgi import Response
from msgspec.structs import replace

from checkerq.clock import Clock
from checkerq.config import Config
from checkerq.core.long_polls import Wait
from checkerq.errors import Conflict, Forbidden, Invalid, NotFound
from checkerq.grading import Grading
from checkerq.grading.lease_loop import Report
from checkerq.grading.leases import HeldLease, LeaseRequest
from checkerq.grading.submissions import already_final
from checkerq.model import Message, QueueKey, Reason
from checkerq.transport.shared.forms import NO_FILES, result_form
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Route
from checkerq.transport.xqueue import envelope
from checkerq.transport.xqueue.envelope import NAMED_QUEUE, PREFIX, always, answer, queue_key
from checkerq.transport.xqueue.jobs import Jobs
from checkerq.transport.xqueue.tickets import Ticket

log = logging.getLogger(__name__)

_WRONG_KEY = "Incorrect key for submission"
_UNKNOWN = "Submission does not exist"
_YEAR = 365 * 86_400_000


class _Header(msgspec.Struct):
    submission_id: int
    submission_key: str


class Graders:
    def __init__(self, jobs: Jobs, grading: Grading, config: Config, clock: Clock) -> None:
        self._jobs, self._grading, self._limits, self._clock = jobs, grading, config.grading, clock
        # Reading a reply needs a few facts that never change. Keeping them saves a read.
        self._pulled: LRUCache[tuple[QueueKey, str], Message] = LRUCache(1000)

    def routes(self) -> list[Route]:
        put, wrong_method = f"{PREFIX}/put_result", always("'put_result' must use HTTP POST", 1)
        return [
            Route("GET", f"{PREFIX}/get_submission", self.pull, "lease.create", query=NAMED_QUEUE),
            envelope.form_route(put, self.put_result, "lease.update", *envelope.JOB_FORM),
            Route("GET", put, wrong_method, "lease.update"),
        ]

    async def pull(self, req: Request, resp: Response) -> None:
        name = req.get_param("queue_name")
        if name is None:
            raise Invalid("'get_submission' must provide parameter 'queue_name'")
        resp.set_header("Cache-Control", "no-store")
        request = LeaseRequest(account=req.principal.account)
        leased = await self._grading.leases.lease(queue_key(req, name), request, Wait())
        if not leased or leased[0].claim is None:
            answer(resp, f"Queue '{name}' is empty", 1)
            return
        self._pulled[leased[0].queue, leased[0].id] = _outline(leased[0])
        ticket = Ticket.of(leased[0].id, leased[0].claim.id)
        header = json.dumps({"submission_id": ticket.number, "submission_key": ticket.key})
        fields = await self._jobs.fields(req.base_url, leased[0])
        answer(resp, json.dumps({"xqueue_header": header, **fields}))

    async def put_result(self, req: Request, resp: Response) -> None:
        with result_form(NO_FILES, self._limits.max_result_bytes) as form:
            await form.read(req)
        text = form.text("xqueue_body")
        try:
            header = msgspec.json.decode(
                form.text("xqueue_header") or "", type=_Header, strict=False
            )
        except (msgspec.DecodeError, RecursionError):
            header = None
        if header is None or text is None:
            raise Invalid("Incorrect reply format")
        await self._report(req, Ticket(header.submission_id, header.submission_key), text)
        answer(resp, "")

    async def _report(self, req: Request, ticket: Ticket, text: str) -> None:
        submissions, who = self._grading.submissions, req.principal
        try:
            key = who.key((await submissions.locate(who.project, ticket.message_id)).name)
        except (NotFound, Forbidden):
            # There is no queue to look in. If the id holds a plausible time, blame the key.
            age = int(self._clock() * 1000) - ticket.milliseconds
            raise Invalid(_WRONG_KEY if abs(age) < _YEAR else _UNKNOWN) from None
        held = HeldLease(key, ticket.message_id, who.account, ticket.token_end, abridged=True)
        try:
            report = await self._parse(held, text)
            await report()
        except NotFound:
            raise Invalid(_UNKNOWN) from None
        except Conflict as conflict:
            message = await submissions.get(key, ticket.message_id)
            if not (message.outcome and message.claim and held.has_token_of(message.claim)):
                raise Invalid(_WRONG_KEY) from None
            # A repeat, or a result for an answer that has been replaced, is dropped quietly.
            if message.outcome.reason not in (None, Reason.SUPERSEDED):
                raise conflict from None

    async def _parse(self, held: HeldLease, text: str) -> Report:
        """A refused reply leaves the lease as it is, so the grader may send a better one."""
        read = partial(self._grading.submissions.get, held.key, held.submission_id)
        message = self._pulled.pop((held.key, held.submission_id), None) or await read()
        try:
            return await self._jobs.parse_reply(message, held, text)
        except Invalid as refusal:
            message = await read()
            if message.outcome:
                raise already_final(message) from None
            if not (message.claim and held.has_token_of(message.claim)):
                raise Invalid(_WRONG_KEY) from None
            log.warning("Refused the reply to %s: %s", message.id, refusal)
            raise


def _outline(message: Message) -> Message:
    """Without anything that may be large."""
    deliveries = tuple(replace(delivery, options=b"") for delivery in message.deliveries)
    return replace(message, body=b"", details=(), attempts=(), progress=(), deliveries=deliveries)
