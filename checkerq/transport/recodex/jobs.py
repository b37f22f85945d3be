"""Jobs as submissions, which can be found again by their ReCodEx ids."""

from collections import Counter

import msgspec

from checkerq.core import Core
from checkerq.core.blobs import Blobs
from checkerq.delivery.recodex import Reports
from checkerq.errors import Conflict
from checkerq.grading import Grading, requirements
from checkerq.grading.submissions import Document, NewSubmission
from checkerq.model import BODY, Message, QueueKey, Status
from checkerq.transport.recodex import headers
from checkerq.transport.recodex.frames import Eval
from checkerq.transport.recodex.payload import TYPE, Job, job_in

VALUE = "value"
"""The name of the one small value in each set of named blobs."""


class Jobs:
    def __init__(
        self, core: Core, grading: Grading, reports: Reports, key: QueueKey, base_url: str
    ) -> None:
        self.core, self.grading, self.reports, self.key = core, grading, reports, key
        self._base_url = base_url
        self.ended: Counter[Status] = Counter()
        """How many of the jobs that this process ran ended in each way."""

    async def submit(self, request: Eval) -> None:
        """Repeating a job that is still open changes nothing. One that has ended runs again."""
        await self.core.projects.require_open(self.key.project)
        job = Job(
            request.job_id, request.job_url, request.result_url, headers.meta(request.headers)
        )
        requires, earlier = headers.requires(request.headers), await self.find(job.job_id)
        if earlier is not None and earlier.outcome is None:
            if (job_in(earlier), earlier.lane) != (job, requirements.lane_of(requires)):
                raise Conflict("A different job with this id has not ended yet.")
            return
        new = NewSubmission(
            type=TYPE,
            payload=document(job),
            base_url=self._base_url,
            callback=self.reports.on_ending(job.job_id),
            requires=requires,
            # Two requests at once, or a repeat after a crash, make one job.
            idempotency_key=f"{TYPE}\n{job.job_id}\n{await self._latest(job.job_id)}",
        )
        await self.remember(job.job_id, await self.grading.submissions.submit(self.key, new))

    async def remember(self, job_id: str, message: Message) -> None:
        if await self._latest(job_id) != message.id:
            await (await self.expiring_blobs(f"job/{job_id}")).put(VALUE, message.id.encode())

    async def find(self, job_id: str) -> Message | None:
        """The latest run of this job."""
        found = await self.core.messages.get(self.key, [await self._latest(job_id)])
        return next(iter(await self.core.messages.load(found, BODY)), None)

    def blobs(self, name: str) -> Blobs:
        return Blobs.named(self.core.store, self.key, name)

    async def expiring_blobs(self, name: str) -> Blobs:
        """They are kept for as long as a job made now can wait, run and then be retained."""
        policies, blobs = self.grading.policies, self.blobs(name)
        lifetime = policies.settings.max_age + (await policies.of(self.key)).retention
        await blobs.keep_until(self.core.clock() + lifetime)
        return blobs

    async def _latest(self, job_id: str) -> str:
        return (await self.blobs(f"job/{job_id}").get(VALUE) or b"").decode()


def document(value: object) -> Document:
    return Document(msgspec.json.encode(value))
