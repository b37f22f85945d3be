"""Runs finished submissions again, each as a new submission that refers to the old one."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from functools import partial
from itertools import groupby

from msgspec import Struct
from msgspec.structs import replace

from checkerq import memory
from checkerq.core import Core, ids
from checkerq.core.uploads import Upload
from checkerq.errors import NotFound
from checkerq.grading import view
from checkerq.grading.files import Files
from checkerq.grading.submissions import EVENT, Submissions
from checkerq.model import BODY, Delivery, Message, QueueKey, Reason, Status
from checkerq.storage import sliced

FINAL = (Status.SUCCEEDED, Status.FAILED, Status.ABANDONED)


class Selection(Struct, frozen=True, kw_only=True):
    statuses: tuple[Status, ...] = FINAL
    owner: str | None = None
    type: str | None = None
    since: float | None = None
    until: float | None = None
    original_times: bool = False
    """Whether `since` and `until` take a regrade to be as old as its original."""
    ids: Sequence[str] | None = None
    """Withdrawn and already regraded submissions are taken only if they are named here."""

    def takes(self, message: Message) -> bool:
        made_at = view.submitted_at(message) if self.original_times else message.created_at
        withdrawn = view.reason_of(message) in (Reason.CANCELLED, Reason.SUPERSEDED)
        return (
            view.status_of(message) in self.statuses
            and (self.ids is not None or not withdrawn)
            and (self.owner is None or view.is_owner(self.owner, message))
            and self.type in (None, view.notes_of(message).type)
            and (self.since is None or made_at >= self.since)
            and (self.until is None or made_at < self.until)
        )


class Regrading:
    def __init__(self, core: Core, submissions: Submissions, files: Files) -> None:
        self._core, self._submissions, self._files = core, submissions, files

    async def regrade(
        self, key: QueueKey, selection: Selection, base_url: str, *, call_back: bool
    ) -> list[str]:
        """Returns the new ids. If it is interrupted, calling it again regrades the rest."""
        made: list[str] = []
        async for page in self._selected(key, selection, selection.statuses):
            for with_files, run in groupby(page, view.has_files):
                if with_files:
                    for old in run:
                        made += await self._regrade_with_files(old, base_url, call_back)
                        memory.release()
                else:
                    for some in sliced(run, lambda message: message.size):
                        made += await self._regrade_slice(some, base_url, call_back)
                        memory.release()
        return made

    async def count(self, key: QueueKey, selection: Selection) -> int:
        """How many `regrade` would run."""
        return sum([len(page) async for page in self._selected(key, selection, selection.statuses)])

    async def count_removed(self, key: QueueKey, selection: Selection) -> int:
        """How many more it would run if their retention had not ended. Their marks still count."""
        return sum([len(page) async for page in self._selected(key, selection, (Status.SPENT,))])

    async def replaced(self, key: QueueKey, messages: Sequence[Message]) -> set[str]:
        """The ids of those that have a regrade. As in marks, a cancelled regrade is ignored."""
        replaced: set[str] = set()
        regrades = {m.id: new for m in messages if (new := view.notes_of(m).regraded_as)}
        while regrades:
            cancelled = {
                regrade.id: view.notes_of(regrade).regraded_as
                for regrade in await self._core.store.get(key, list(regrades.values()))
                if view.reason_of(regrade) is Reason.CANCELLED
            }
            replaced.update(old for old, new in regrades.items() if new not in cancelled)
            # A cancelled regrade may itself have been regraded.
            regrades = {
                old: newer for old, new in regrades.items() if (newer := cancelled.get(new))
            }
        return replaced

    async def _regrade_with_files(self, old: Message, base_url: str, call_back: bool) -> list[str]:
        """Copying can take long, so the body is loaded after it, and is then posted at once."""
        messages, new_id = self._core.messages, ids.message_id(old.queue, self._core.clock())
        try:
            uploads = [
                Upload(file.name, file.size, partial(self._files.read, old, file))
                for file in view.files_of(await messages.load_one(old, view.FILES))
            ]
            memory.release()
            files = await self._submissions.store_files(old.queue, new_id, uploads)
            draft = await self._draft(await messages.load_one(old, BODY), base_url, call_back)
        except NotFound:
            return []  # Its retention has ended meanwhile.
        draft = view.with_details(replace(draft, id=new_id), files=files)
        new = await self._submissions.post_with_files(draft)
        await self._link(old, new)
        return [new.id]

    async def _regrade_slice(
        self, some: list[Message], base_url: str, call_back: bool
    ) -> list[str]:
        if not (loaded := await self._core.messages.load(some, BODY)):
            return []
        drafts = [await self._draft(old, base_url, call_back) for old in loaded]
        stored = await self._core.messages.post(loaded[0].queue, drafts)
        await asyncio.gather(*map(self._link, loaded, stored))
        return [new.id for new in stored]

    async def _selected(
        self, key: QueueKey, selection: Selection, stored_as: tuple[Status, ...]
    ) -> AsyncIterator[list[Message]]:
        if selection.ids is not None:
            found = await self._core.store.get(key, list(filter(ids.is_message_id, selection.ids)))
            yield [m for m in found if m.status in stored_as and selection.takes(m)]
            return
        async for page in self._core.messages.scan(key, stored_as, selection.owner):
            chosen = list(filter(selection.takes, page))
            replaced = await self.replaced(key, chosen)
            yield [message for message in chosen if message.id not in replaced]

    async def _draft(self, old: Message, base_url: str, call_back: bool) -> Message:
        notes = view.notes_of(old)
        callbacks = [
            Delivery(d.kind, d.target, d.place, d.base_url, d.options, pauses=d.pauses)
            for d in old.deliveries
            if call_back and d.kind != EVENT
        ]
        return replace(
            await self._submissions.template(old.queue, base_url, callbacks),
            body=old.body,
            encoding=old.encoding,
            owner=old.owner,
            background=True,
            priority=min(old.priority, 0),
            lane=old.lane,
            # Two calls at once, or a repeat after a crash, make one regrade.
            idempotency_key=f"regrade\n{old.id}\n{notes.regraded_as}",
            notes=view.pack(
                view.Notes(
                    notes.type,
                    legacy=notes.legacy,
                    regrade_of=old.id,
                    first=notes.original_id,
                    original_number=notes.original_number if old.background else old.number,
                    clock_lead=notes.clock_lead,
                    revision=notes.revision,
                )
            ),
        )

    async def _link(self, old: Message, new: Message) -> None:
        await self._core.store.change(
            old.queue, old.id, lambda message, _: view.with_notes(message, regraded_as=new.id)
        )
