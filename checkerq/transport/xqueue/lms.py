"""The LMS's side: submitting, and asking how long a queue is."""

from contextlib import suppress

from falcon.asgi import Response
from msgspec.structs import replace

from checkerq.config import Config
from checkerq.core.quotas import Quotas
from checkerq.delivery import Outbox
from checkerq.errors import Invalid, Unavailable
from checkerq.grading import Grading
from checkerq.transport.shared.forms import Form
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Route
from checkerq.transport.xqueue import answers, envelope
from checkerq.transport.xqueue.envelope import NAMED_QUEUE, PREFIX, always, answer, queue_key


class Lms:
    def __init__(self, quotas: Quotas, outbox: Outbox, grading: Grading, config: Config) -> None:
        self._quotas, self._file_limits = quotas, grading.policies.file_limits
        self._outbox, self._submissions, self._limits = outbox, grading.submissions, config.grading

    def routes(self) -> list[Route]:
        submit, wrong_method = f"{PREFIX}/submit", always("Queue requests should use HTTP POST", 1)
        return [
            envelope.form_route(submit, self.submit, "submission.create", *envelope.JOB_FORM),
            Route("GET", submit, wrong_method, "submission.create"),
            Route("GET", f"{PREFIX}/get_queuelen", self.length, "queue.stats", query=NAMED_QUEUE),
        ]

    async def submit(self, req: Request, resp: Response) -> None:
        most = self._limits.max_submission_bytes
        # The queue is named inside the body, so its own limits are applied later.
        with Form(self._file_limits, most) as form:
            if size := form.least_file_bytes(req):
                await self._quotas.require_room(req.principal.project, size)
            await form.read(req)
            header_text, text = form.text("xqueue_header"), form.text("xqueue_body")
            if header_text is None or text is None:
                raise Invalid(answers.MALFORMED)
            header = answers.read_header(header_text)
            key = queue_key(req, header.queue_name)
            new = await answers.submission(header, text, self._outbox.guard, most, req.base_url)
            new = replace(new, reaches=req.principal.reaches, files=list(form.files.values()))
            await self._submissions.submit(key, new)
        waiting = 1
        # The answer is stored, so a failure to count must not look like a failure to submit.
        with suppress(Unavailable):
            waiting = max(1, await self._submissions.length(key))
        answer(resp, str(waiting))

    async def length(self, req: Request, resp: Response) -> None:
        name = req.get_param("queue_name")
        if name is None:
            raise Invalid("'get_queuelen' must provide parameter 'queue_name'")
        key = queue_key(req, name, f"Valid queue names are: {', '.join(req.principal.queues)}")
        answer(resp, await self._submissions.length(key))
