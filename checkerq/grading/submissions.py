"""The producer's side: submitting, following and cancelling."""

import asyncio
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

from msgspec import Struct
from msgspec.structs import replace

from checkerq import documents, threads
from checkerq.cache import SharedRead
from checkerq.core import Core, ids
from checkerq.core.blobs import File
from checkerq.core.long_polls import Wait
from checkerq.core.messages import Permit, discard
from checkerq.core.names import QueueFilter, everywhere
from checkerq.core.uploads import Upload
from checkerq.errors import Conflict, Error, Forbidden, NotFound, Throttled, Unavailable
from checkerq.grading import history, requirements, rules, view
from checkerq.grading.files import Files
from checkerq.grading.policy import Policies
from checkerq.grading.problem_types import ProblemTypes
from checkerq.grading.registry import CheckerRegistry
from checkerq.model import BODY, Delivery, Message, QueueKey, Reason, Status, Usage, canonical_owner
from checkerq.storage import Change, Overtaken, attachments_lost

EVENT = "event"
"""The kind of delivery that copies a final state to the project's events queue."""
_TRIES_TO_FOLLOW = 20


class Document(Struct, frozen=True):
    """Valid JSON, as it was sent. It is parsed only where a problem type checks it."""

    raw: bytes

    @property
    def is_object(self) -> bool:
        return self.raw.lstrip().startswith(b"{")


class NewSubmission(Struct, frozen=True, kw_only=True):
    type: str
    payload: Document
    base_url: str
    reject_if_unrunnable: bool = False
    legacy: bool = False
    callback: Delivery | None = None
    files: Sequence[Upload] = ()
    owner: str | None = None
    priority: int = 0
    requires: Mapping[str, Any] = {}
    supersede_key: str | None = None
    idempotency_key: str | None = None
    revision: str | None = None
    exempt: bool = False
    """Whether the rules of the assignment are waived for it."""
    reaches: QueueFilter = everywhere


class Submissions:
    def __init__(
        self,
        core: Core,
        policies: Policies,
        types: ProblemTypes,
        files: Files,
        registry: CheckerRegistry,
    ) -> None:
        self._registry = registry
        self._core, self._policies, self._types, self._files = core, policies, types, files
        self._lengths = SharedRead(core.store.length)
        self._owner_locks = WeakValueDictionary[tuple[QueueKey, str], asyncio.Lock]()

    async def submit(self, key: QueueKey, new: NewSubmission) -> Message:
        draft = await self._draft(key, new)
        ruled = not new.exempt and (await self._policies.of(key)).has_rules
        if not new.files:
            stored = await self._post(draft, new.reaches, ruled=ruled)
        else:
            await self.admit_files(key, {upload.name: upload.size for upload in new.files})
            if ruled:
                await self._admitted(draft)  # This only saves storing the files in vain.
            files = await self.store_files(key, draft.id, new.files)
            draft = view.with_details(draft, files=files)
            stored = await self.post_with_files(draft, new.reaches, ruled=ruled)
        return stored if stored.id == draft.id else await self._repeated(stored, draft)

    async def admit_files(self, key: QueueKey, sizes: Mapping[str, int]) -> None:
        """Refuse files that the queue's limits or the project's quota do not allow."""
        (await self._policies.of(key)).file_limits.check(sizes)
        await self._core.quotas.require_room(key.project, sum(sizes.values()))

    async def post_with_files(
        self, draft: Message, reaches: QueueFilter = everywhere, *, ruled: bool = False
    ) -> Message:
        """Post a draft, unless any part of what `store_files` stored for it has been lost."""
        key, files = draft.queue, view.files_of(draft)
        chunks = {draft.id: sum(file.chunks for file in files)}
        try:
            stored = await self._post(draft, reaches, chunks, ruled=ruled)
        except Unavailable as error:
            # After an outage the submission may have been stored, so its files must stay.
            if error.code == attachments_lost().code:
                await self._files.discard(key, draft.id, files)
            raise
        except Error:
            # Superseding comes after the write, and can be refused.
            if not await self._core.messages.get(key, [draft.id]):
                await self._files.discard(key, draft.id, files)
            raise
        if stored.id == draft.id:
            await self._files.adopt(stored)
        else:
            await self._files.discard(key, draft.id, files)
        return stored

    async def _post(
        self,
        draft: Message,
        reaches: QueueFilter,
        chunks: Mapping[str, int] | None = None,
        *,
        ruled: bool,
    ) -> Message:
        key, post = draft.queue, self._core.messages.post
        if not ruled:
            return (await post(key, [draft], reaches, chunks))[0]
        if draft.owner is None:
            return (await post(key, [await self._admitted(draft)], reaches, chunks))[0]
        # The store refuses all but one of an owner's racing posts. The lock only makes races rare.
        lock = self._owner_locks.setdefault((key, canonical_owner(draft.owner)), asyncio.Lock())
        async with lock:
            for _ in range(_TRIES_TO_FOLLOW):
                with suppress(Overtaken):
                    return (await post(key, [await self._admitted(draft)], reaches, chunks))[0]
        raise Throttled("Too many of this owner's submissions are arriving at once.", 1)

    async def _admitted(self, draft: Message) -> Message:
        store, key = self._core.store, draft.idempotency_key
        try:
            follows = await rules.check(store, await self._policies.of(draft.queue), draft)
        except (Forbidden, Throttled):
            if key is None or not await store.with_idempotency_key(draft.queue, key):
                raise
            # It repeats a submission that was accepted. No sequence is -1, so it cannot be stored.
            follows = -1
        return replace(draft, follows=follows)

    async def _draft(self, key: QueueKey, new: NewSubmission) -> Message:
        notes = view.Notes(
            new.type.lower(),
            legacy=new.legacy,
            revision=new.revision,
            clock_lead=self._core.store.clock_lead,
        )
        if not new.legacy and (
            refusal := await self._types.check(notes.type, "payload", new.payload.raw)
        ):
            raise refusal
        lane = requirements.lane_of(new.requires)
        if new.reject_if_unrunnable and (
            reason := await self._registry.why_unrunnable(key, lane, exact=True)
        ):
            raise Conflict(reason, code="no_checker")
        callbacks = [replace(new.callback, base_url=new.base_url)] if new.callback else []
        return replace(
            await self.template(key, new.base_url, callbacks),
            body=new.payload.raw,
            owner=new.owner,
            priority=new.priority,
            lane=lane,
            idempotency_key=new.idempotency_key,
            supersede_key=new.supersede_key,
            notes=view.pack(notes),
        )

    async def template(self, key: QueueKey, base_url: str, callbacks: list[Delivery]) -> Message:
        """An empty submission with the queue's and the project's settings applied."""
        policy = await self._policies.of(key)
        if events := (await self._core.projects.get(key.project)).events_queue:
            # The event comes first, so that it never waits behind a slow callback.
            event = Delivery(EVENT, events, events, base_url, even_if_superseded=True)
            callbacks = [event, *callbacks]
        now = self._core.clock()
        return Message(
            id=ids.message_id(key, now),
            queue=key,
            body=b"",
            created_at=now,
            expires_at=now + self._policies.settings.max_age,
            max_failures=policy.max_failures,
            retention=policy.retention,
            summary_retention=policy.mark_retention,
            deliveries=tuple(callbacks),
        )

    async def store_files(
        self, key: QueueKey, submission_id: str, uploads: Sequence[Upload]
    ) -> tuple[File, ...]:
        more = Usage(bytes=sum(upload.size for upload in uploads))
        put = partial(self._files.put, key, submission_id, uploads)
        return await self._core.quotas.storing(key.project, more, put)

    async def _repeated(self, stored: Message, draft: Message) -> Message:
        stored = await self._core.messages.load_one(stored, BODY, view.FILES)
        if not await threads.compute(stored.size + draft.size, _is_repeat, stored, draft):
            raise Conflict(
                "This Idempotency-Key was already used for a different submission.",
                code="idempotency_key_reused",
            )
        return stored

    async def locate(self, project: str, submission_id: str) -> QueueKey:
        if ids.is_message_id(submission_id) and (
            key := await self._core.queues.locate(project, submission_id)
        ):
            return key
        raise no_submission()

    async def get(self, key: QueueKey, submission_id: str, wait: Wait | None = None) -> Message:
        if message := await self._core.messages.get_settled(key, submission_id, wait or Wait()):
            return message
        raise no_submission()

    async def length(self, key: QueueKey) -> int:
        """How many submissions can be leased now."""
        return 0 if await self._core.queues.paused(key) else await self._lengths.get(key)

    async def counts(self, key: QueueKey) -> dict[view.State, int]:
        """How many submissions the queue holds in each state."""
        counts = dict.fromkeys(view.State, 0)
        for status, state in view.STATES.items():
            counts[state] += await self._core.store.count(key, status)
        return counts

    async def resubmitted(self, key: QueueKey, messages: Sequence[Message]) -> set[str]:
        """The ids of those whose owner has made a later submission, and not cancelled it."""
        owners = {message.owner for message in messages if message.owner}
        newest = await self._core.store.newest_owned(key, owners) if owners else {}
        for owner, last in newest.items():
            if view.reason_of(last) is Reason.CANCELLED and (
                turn := await history.latest_standing(self._core.store, key, owner)
            ):
                newest[owner] = replace(turn.message, number=turn.number)

        def is_older(message: Message) -> bool:
            last = newest.get(canonical_owner(message.owner or ""), message)
            own = view.notes_of(message).original_number if message.background else message.number
            if own and last.number:
                return own < last.number
            return view.submitted_at(message) < view.submitted_at(last) - 0.001

        return {message.id for message in messages if is_older(message)}

    async def cancel(
        self,
        key: QueueKey,
        submission_id: str,
        permit: Permit | None = None,
        *,
        by_staff: bool = False,
    ) -> None:
        def cancel(message: Message, now: float) -> Message | None:
            if permit is not None:
                permit(message)
            if message.outcome is not None and message.outcome.reason is not Reason.CANCELLED:
                raise already_final(message)
            if message.outcome is None and message.owner and not by_staff:
                message = view.with_notes(message, withdrawn=True)
            return discard(message, now)

        await self.change(key, submission_id, cancel)

    async def change(
        self, key: QueueKey, submission_id: str, change: Change, adds: int = 0
    ) -> Message:
        retention = (await self._policies.of(key)).retention

        def retained(message: Message, now: float) -> Message | None:
            if message.status is Status.SPENT:
                raise no_submission()
            # A plain message that is treated as a submission keeps its result like one.
            if message.retention is None:
                message = replace(message, retention=retention)
            return change(message, now)

        if changed := await self._core.messages.change(key, submission_id, retained, adds):
            return changed
        raise no_submission()


def already_final(message: Message, **details: object) -> Conflict:
    state = view.STATES[message.status]
    if message.outcome and message.outcome.reason:
        details["reason"] = message.outcome.reason
    return Conflict(
        f"The submission already has its final state, {state}.",
        code="already_final",
        state=state,
        **details,
    )


def _is_repeat(stored: Message, draft: Message) -> bool:
    # Superseding drops the callback, so there is none left to compare.
    superseded = stored.outcome is not None and stored.outcome.reason is Reason.SUPERSEDED

    def terms(message: Message) -> tuple[object, ...]:
        notes = view.notes_of(message)
        files = {file.name: file.sha256 for file in view.files_of(message)}
        callbacks = [d.target for d in message.deliveries if d.kind != EVENT]
        return (
            notes.type,
            files,
            None if superseded else callbacks,
            message.owner and canonical_owner(message.owner),
            notes.revision,
            message.priority,
            message.lane,
            message.supersede_key,
        )

    return terms(stored) == terms(draft) and documents.same_json(stored.body, draft.body)


def no_submission() -> NotFound:
    return NotFound("There is no such submission, or its result is no longer kept.")
