"""Jobs as submissions, which can be found again by their ReCodEx ids."""

from collections import Counter
from contextlib import suppress

import msgspec

from checkerq.core import Core
from checkerq.core.blobs import Blobs
from checkerq.delivery.recodex import Reports
from checkerq.errors import Conflict, NotFound
from checkerq.grading import Grading, progress, requirements
from checkerq.grading.leases import HeldLease
from checkerq.grading.submissions import Document, NewSubmission
from checkerq.model import BODY, PROGRESS, Message, QueueKey, Status
from checkerq.transport.recodex import headers
from checkerq.transport.recodex.frames import Eval
from checkerq.transport.recodex.payload import TYPE, Job, job_in

ACCOUNT = "recodex:"
VALUE = "value"
"""The name of the main value in each set of named blobs."""
_RESULT_OF = "result-of"
"""The id of the job's last run for which the file server has stored a result."""
_UPLOADED = progress.Event("UPLOADED")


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

    async def note_result(self, file_name: str) -> None:
        """Record that the file server has stored this result, if an open job is waiting for it."""
        message = await self.find(file_name.rpartition(".")[0])
        job = job_in(message) if message and not message.outcome else None
        if message and job and job.result_url.endswith(f"/results/{file_name}"):
            await self.blobs(f"job/{job.job_id}").put(_RESULT_OF, message.id.encode())

    async def finish_if_uploaded(self, message: Message) -> bool:
        """End a leased job whose result has been uploaded, though no `done` has been stored.

        A worker never repeats `done`. But nothing can fail after the upload, so it said OK.
        """
        message = await self.core.messages.load_one(message, BODY, PROGRESS)
        if (job := job_in(message)) is None:
            return False
        held, leases = HeldLease.of(message, ACCOUNT), self.grading.leases
        if _UPLOADED not in progress.events_of(message):
            if await self.blobs(f"job/{job.job_id}").get(_RESULT_OF) != message.id.encode():
                return False
            with suppress(Conflict):
                await leases.report_progress(held, _UPLOADED)
        await leases.report(held, Status.SUCCEEDED, document({"status": "OK", "message": ""}))
        self.ended[Status.SUCCEEDED] += 1
        return True

    async def finish_uploaded(self) -> None:
        """Do that for every job that an earlier gateway process left leased."""
        async for page in self.core.messages.scan(self.key, (Status.CLAIMED,)):
            for message in page:
                if message.claim and message.claim.holder == ACCOUNT:
                    with suppress(Conflict, NotFound):
                        await self.finish_if_uploaded(message)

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
