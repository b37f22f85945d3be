"""Turns XQueue's unretired rows into submissions, as if the LMS had just sent them."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from functools import partial

from msgspec.structs import replace

from checkerq.config import Config
from checkerq.core import Core
from checkerq.core.messages import end_superseded
from checkerq.core.names import check_queue_name
from checkerq.core.uploads import Spool
from checkerq.delivery.guard import Guard
from checkerq.errors import Conflict
from checkerq.grading.submissions import Submissions
from checkerq.importing.item import Item
from checkerq.importing.receipts import digest
from checkerq.importing.xqueue_database import Row
from checkerq.importing.xqueue_files import Files
from checkerq.model import Message, QueueKey, Status
from checkerq.transport.xqueue import answers

_GRADED = (Status.SUCCEEDED, Status.FAILED)
_IMPORTED = "xqueue-import\n"
"""The start of an imported submission's idempotency key. No HTTP header can hold it."""


class Rows:
    def __init__(
        self,
        core: Core,
        submissions: Submissions,
        guard: Guard,
        files: Files,
        config: Config,
        project: str,
        *,
        dry_run: bool,
    ) -> None:
        self._core, self._submissions, self._guard, self._files = core, submissions, guard, files
        self._config, self._project, self._dry_run = config, project, dry_run

    def items(self, rows: Iterable[Row]) -> Iterator[Item]:
        for row in rows:
            # The header holds the LMS's random key, which tells the rows of two databases apart.
            receipt = digest("submission", row.id, row.xqueue_header)
            label = f"Submission {row.id} in {row.queue_name}"
            yield Item(label, receipt, partial(self._bring, row, receipt))

    async def _bring(self, row: Row, receipt: str) -> bool:
        key, config = QueueKey(self._project, check_queue_name(row.queue_name)), self._config
        # The callback URL comes from the header, because its own column is cut to 128 characters.
        new = await answers.submission(
            answers.read_header(row.xqueue_header),
            row.xqueue_body,
            self._guard,
            config.grading.max_submission_bytes,
            config.public_url.rstrip("/"),
        )
        with closing(Spool()) as spool:
            files = await self._files.of(row, spool)
            if self._dry_run:
                return True
            name = f"{_IMPORTED}{row.id:020}{receipt}"
            once = replace(new, files=files, supersede_key=None, idempotency_key=name)
            # XQueue has accepted the answer, so the queue's dates and caps do not apply to it.
            once = replace(once, exempt=True)
            try:
                message = await self._submissions.submit(key, once)
            except Conflict as conflict:
                if conflict.code == "idempotency_key_reused":
                    return False  # An earlier run stopped just before it wrote the receipt.
                raise
        await self._keep_newest(message, new.supersede_key or "")
        return True

    async def _keep_newest(self, message: Message, supersede_key: str) -> None:
        """Of a learner's answers to one problem, leave only the newest open.

        A post would replace every other answer, but one that the LMS has sent to this server is
        newer than any row. So the message gets its supersede key only after it has been posted.
        """
        change = self._core.messages.change
        rivals = await self._core.store.with_supersede_key(self._project, supersede_key)
        graded = await self._graded(message, supersede_key)
        if any(_is_newer(rival, message) for rival in rivals + graded):
            await change(message.queue, message.id, end_superseded)
            return
        for rival in rivals:
            if rival.id != message.id:
                await change(rival.queue, rival.id, end_superseded)
        await change(
            message.queue, message.id, lambda old, _: replace(old, supersede_key=supersede_key)
        )

    async def _graded(self, message: Message, supersede_key: str) -> list[Message]:
        """The learner's answers to the same problem that have a result."""
        if message.owner is None:
            return []
        pages = self._core.messages.scan(message.queue, _GRADED, message.owner)
        return [m async for page in pages for m in page if m.supersede_key == supersede_key]


def _is_newer(rival: Message, imported: Message) -> bool:
    """The keys of imported submissions sort by row number."""
    name = rival.idempotency_key or ""
    return not name.startswith(_IMPORTED) or name > (imported.idempotency_key or "")
