"""Erases one owner's submissions, files, results and marks from all of a project's queues.

It goes through the queues twice. The second pass starts a few seconds after the request, and finds
the regrades and events that were being written during the first.
"""

import time
from collections import Counter
from functools import partial
from operator import attrgetter
from typing import Any

import msgspec
from msgspec.structs import replace

from checkerq import threads
from checkerq.config.settings import DAY
from checkerq.core import Core, ids
from checkerq.core.names import everywhere
from checkerq.core.tasks import RETRY_AFTER, SETTLING_SECONDS, Task, TaskRunner
from checkerq.errors import NotFound, Unavailable, quoted
from checkerq.grading import view
from checkerq.grading.submissions import EVENT
from checkerq.model import BODY, Encoding, Listing, Message, QueueKey, Status, canonical_owner
from checkerq.storage import Attachments, RecordScan, first_slice, project_prefix

_MESSAGES_AT_ONCE, _QUEUES_AT_ONCE = 50, 20
_STEP_SECONDS = 1.0
_REPORT_KEPT_FOR = DAY


class Erasure(Task, frozen=True, kw_only=True):
    owner: str | None
    """None once it is done, so that the report does not keep the name."""
    requested_at: float
    """What the owner submits after this time is kept."""
    pass_began_at: float
    after: str = ""
    """The last queue that this pass has finished."""
    doomed: tuple[str, ...] = ()
    """The ids of the next messages to go. With these saved, a crash leaves no file behind."""
    doomed_in: str = ""
    events_queues: tuple[str, ...] = ()
    events_done: int = 0
    """How many of those queues this pass has searched for copies."""
    scanned: str = ""
    """The id of the last message that it has looked at in the next of them."""
    skipped: str = ""
    """Why this pass had to leave a queue out, if it did."""
    submissions: int = 0
    marks: int = 0
    events: int = 0


class _Event(msgspec.Struct):
    """The fields that identify an event. A notification about one has it as its `body`."""

    id: str = ""
    owner: str | None = None
    enqueued: int | None = None
    submitted: int | None = None
    body: msgspec.Raw = msgspec.Raw()


class Erasures(TaskRunner[Erasure]):
    def __init__(self, core: Core) -> None:
        super().__init__(core, "erasure", Erasure)
        self._store = core.store

    async def fingerprint(self, project: str, owner: str) -> str:
        """Stands for the owner in the audit trail. Only this store can work it out."""
        return (await self.core.signer.sign("owner", project, canonical_owner(owner)))[:24]

    async def preview(self, project: str, owner: str) -> dict[str, int]:
        """How much of the owner's work the project holds."""
        found = Counter(dict.fromkeys(("queues", "submissions", "unfinished", "marks"), 0))
        async for names in self._store.queue_names(project):
            for name in names:
                before = found.total()
                async for page in self.core.messages.scan(
                    QueueKey(project, name), tuple(Status), owner
                ):
                    found.update("marks" if m.is_reduced else "submissions" for m in page)
                    found["unfinished"] += sum(message.outcome is None for message in page)
                found["queues"] += found.total() > before
        return dict(found)

    async def start_erasing(self, project: str, owner: str) -> str:
        """Returns the erasure's id. One that is under way starts again, and keeps its counts."""
        now, erasure_id = self.clock(), await self.fingerprint(project, owner)
        new = Erasure(project=project, owner=owner, requested_at=now, pass_began_at=now, due_at=now)

        def start(old: Erasure | None) -> Erasure:
            if old is None or old.owner is None:
                return new
            return replace(_next_pass(old, now), requested_at=now)

        await self.kind.edit(self.catalogue, project_prefix(project) + erasure_id, start)
        return erasure_id

    async def report(self, project: str, erasure_id: str) -> dict[str, Any]:
        if (
            task := await self.kind.get(self.catalogue, project_prefix(project) + erasure_id)
        ) is None:
            raise NotFound(f"There is no erasure {quoted(erasure_id)}, or it ended over a day ago.")
        return {
            "id": erasure_id,
            "done": task.owner is None,
            "erased": {"submissions": task.submissions, "marks": task.marks, "events": task.events},
            "error": task.error or task.skipped or None,
        }

    async def step(self, task: Erasure) -> Erasure | None:
        if (owner := task.owner) is None:
            return None
        if task.doomed:
            return await self._remove_doomed(task)
        if names := await self.core.queues.names(
            task.project, task.after, _QUEUES_AT_ONCE, everywhere
        ):
            return await self._find_work(task, owner, names)
        project = await self.core.projects.read(task.project)
        task = _searching(task, project.events_queue, *project.former_events_queues)
        if task.events_done < len(task.events_queues):
            try:
                return await self._find_events(task, owner)
            except Unavailable as error:
                task = _skipping(task, task.events_queues[task.events_done], error)
                return replace(task, events_done=task.events_done + 1, scanned="")
        now, settled_at = self.clock(), task.requested_at + SETTLING_SECONDS
        if task.skipped:
            return replace(_next_pass(task, now + RETRY_AFTER), error=task.skipped)
        if task.pass_began_at < settled_at:
            return _next_pass(task, max(now, settled_at))
        return replace(task, owner=None, due_at=now + _REPORT_KEPT_FOR)

    async def _find_work(self, task: Erasure, owner: str, names: list[str]) -> Erasure:
        for name in names:
            try:
                found = await self._work_in(QueueKey(task.project, name), owner, task.requested_at)
            except Unavailable as error:
                return replace(_skipping(task, name, error), after=name)
            if found:
                marks = sum(message.is_reduced for message in found)
                targets = (d.target for m in found for d in m.deliveries if d.kind == EVENT)
                return replace(
                    _searching(task, *targets),
                    doomed=tuple(message.id for message in found),
                    doomed_in=name,
                    submissions=task.submissions + len(found) - marks,
                    marks=task.marks + marks,
                )
            task = replace(task, after=name)
        return task

    async def _work_in(self, key: QueueKey, owner: str, until: float) -> list[Message]:
        listing = Listing(statuses=tuple(Status), limit=_MESSAGES_AT_ONCE, owner=owner)
        while page := await self._store.list_messages(key, listing):
            if found := [message for message in page if view.submitted_at(message) <= until]:
                return found
            listing = replace(listing, after=page[-1].sequence)
        return []

    async def _find_events(self, task: Erasure, owner: str) -> Erasure:
        key = QueueKey(task.project, task.events_queues[task.events_done])
        scan = RecordScan(task.scanned)
        if (records := await self._store.scan(key, scan)) is None:
            # Events that were claimed too often have moved on to its dead letter queue.
            onward = (await self.core.queues.settings(key)).get("_dead_letter_queue")
            return replace(_searching(task, onward), events_done=task.events_done + 1, scanned="")
        # A record is small even if its body is large, so the slice is cut again.
        some = first_slice(sorted(records, key=attrgetter("id")), attrgetter("size"))
        plain = [m for m in some if not m.is_submission and m.encoding is Encoding.JSON]
        loaded = await self._store.load(plain, [BODY])
        about = partial(_is_about, canonical_owner(owner), task.requested_at)
        doomed = await threads.compute(
            sum(m.size for m in loaded), lambda: [m.id for m in loaded if about(m.body)]
        )
        reached = some[-1].id if len(some) < len(records) else scan.after
        task = replace(task, scanned=reached, events=task.events + len(doomed))
        return replace(task, doomed=tuple(doomed), doomed_in=key.name)

    async def _remove_doomed(self, task: Erasure) -> Erasure:
        key = QueueKey(task.project, task.doomed_in)
        some = task.doomed[:_MESSAGES_AT_ONCE]
        await self.core.messages.change_all(key, some, lambda *_: None)
        erased, end = 0, time.monotonic() + _STEP_SECONDS
        while erased < len(some) and time.monotonic() < end:
            erased += not await self._store.attached(key, some[erased], Attachments.erase_slice)
        return replace(task, doomed=task.doomed[erased:])


def _next_pass(task: Erasure, at: float) -> Erasure:
    return replace(
        task, after="", events_done=0, scanned="", skipped="", pass_began_at=at, due_at=at
    )


def _searching(task: Erasure, *queues: str | None) -> Erasure:
    names = dict.fromkeys(name for name in (*task.events_queues, *queues) if name)
    return replace(task, events_queues=tuple(names))


def _skipping(task: Erasure, queue: str, error: Unavailable) -> Erasure:
    return replace(task, skipped=f"The queue {quoted(queue)} cannot be read. {error}")


def _is_about(owner: str, until: float, body: bytes) -> bool:
    try:
        event = msgspec.json.decode(body, type=_Event)
        if event.body:
            event = msgspec.json.decode(event.body, type=_Event)
    except (msgspec.DecodeError, RecursionError):
        return False
    if event.owner is None or event.enqueued is None or not ids.is_message_id(event.id):
        return False
    submitted = ids.time_of(event.id) if event.submitted is None else event.submitted
    return canonical_owner(event.owner) == owner and submitted <= until
