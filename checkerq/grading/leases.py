"""The checker's side: leasing, extending, handing back and reporting."""

import time
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import msgspec
from cachetools import LRUCache
from msgspec import Struct
from msgspec.structs import replace

from checkerq import backoff, documents, telemetry, threads
from checkerq.core import Core, ids
from checkerq.core.blobs import File
from checkerq.core.long_polls import Wait
from checkerq.core.names import QueueFilter, everywhere
from checkerq.core.uploads import Upload
from checkerq.errors import Conflict, Invalid, NotFound, TooLarge, Unavailable, quoted
from checkerq.grading import progress, requirements, scores, view
from checkerq.grading.checker_index import Checker
from checkerq.grading.files import Files
from checkerq.grading.policy import Policies
from checkerq.grading.problem_types import ProblemTypes
from checkerq.grading.registry import CheckerRegistry
from checkerq.grading.submissions import Document, Submissions, already_final
from checkerq.model import RESULT, Claim, ClaimRequest, Message, Outcome, QueueKey, Status
from checkerq.storage import lifecycle

GRACE = 60
"""A submission near its maximum age is kept this long after its lease, so a result can arrive."""
_EXCUSABLE = "excusable"
MAX_ERROR_LENGTH = 4096
"""How much of the end of an error text is kept. A traceback's cause comes last."""


class LeaseRequest(Struct, frozen=True, kw_only=True):
    account: str
    checker: str = ""
    count: int = 1
    seconds: float | None = None
    heartbeat: float | None = None
    acknowledge: bool = False
    """Whether the checker promises to call about the lease as soon as it has received it."""
    reaches: QueueFilter = everywhere
    confined_to: tuple[str, ...] = ()
    """The patterns behind `reaches`, for the checker registry."""
    capabilities: Mapping[str, Any] = {}


class HeldLease(Struct, frozen=True):
    """A caller's statement that it holds a submission's lease. Each use checks it."""

    key: QueueKey
    submission_id: str
    account: str
    token: str | None
    abridged: bool = False
    """Whether `token` is only the last characters of the lease token."""

    @classmethod
    def of(cls, message: Message, account: str) -> "HeldLease":
        """Describe a lease that the server has taken itself."""
        return cls(message.queue, message.id, account, message.claim.id if message.claim else None)

    def has_token_of(self, claim: Claim) -> bool:
        if self.abridged and self.token:
            return claim.id.endswith(self.token) and claim.holder == self.account
        return claim.id == self.token


class Private(Struct, frozen=True):
    """The part of a result that only staff see."""

    document: Document | None = None
    file_names: Collection[str] = ()


_NOTHING_PRIVATE = Private()


class _UncheckedError(Exception):
    """The result must first be checked, outside the write, for the type that this names."""


class Leases:
    def __init__(
        self,
        core: Core,
        submissions: Submissions,
        policies: Policies,
        types: ProblemTypes,
        files: Files,
        registry: CheckerRegistry,
    ) -> None:
        self._core, self._submissions, self._registry = core, submissions, registry
        self._policies, self._types, self._files = policies, types, files
        # With the type from the lease, a plug-in can check a result before the first write.
        self._leased_types: LRUCache[str, str] = LRUCache(10_000)

    async def lease(self, source: QueueKey, request: LeaseRequest, wait: Wait) -> list[Message]:
        """`source` is a queue, or a pattern for several."""
        claim = await self._terms(request, source, request.count)
        waiting = max(0, round(wait.deadline - time.monotonic()))
        quiet_for = waiting if request.heartbeat else waiting + claim.ttl
        offered = documents.canonical(request.capabilities)
        checker = Checker(claim.label, request.account, offered, (source.name,), 0, 0)
        checker = replace(checker, heartbeat=request.heartbeat, confined_to=request.confined_to)
        write = self._registry.record_request(source.project, checker, quiet_for)
        if "*" not in source.name:
            leased = await self._core.claims.create(source, claim, wait)
        else:
            terms = partial(self._terms, request, limit=1)
            leased = await self._core.round_robin.claim(
                source, request.reaches, request.count, claim.serves, terms, wait
            )
        await self._registry.wait_briefly(write)
        for message in leased:
            await self._lift_attempt_limit(message)
            if not self._types.is_quick(name := view.notes_of(message).type, "result"):
                self._leased_types[message.id] = name
            if message.claim and message.handouts == 1:
                telemetry.meters().wait_seconds.observe(
                    message.claim.started_at - message.created_at
                )
        return leased

    async def _lift_attempt_limit(self, message: Message) -> None:
        """Unlimited attempts also apply to what was submitted before the queue allowed them."""
        # The checker must get its lease even if this fails. The next lease tries again.
        with suppress(Unavailable):
            if message.max_failures and not (await self._policies.of(message.queue)).max_failures:
                await self._core.messages.change(
                    message.queue, message.id, lambda stored, _: replace(stored, max_failures=None)
                )

    async def _terms(self, request: LeaseRequest, key: QueueKey, limit: int) -> ClaimRequest:
        policy = await self._policies.of(key)
        return ClaimRequest(
            id=ids.claim_id(key),
            limit=limit,
            ttl=request.heartbeat or request.seconds or policy.lease_seconds,
            grace=GRACE,
            max_run=policy.max_run_seconds,
            holder=request.account,
            unacknowledged=request.acknowledge,
            label=request.checker or _unnamed(request.capabilities),
            accepts=requirements.acceptor(request.capabilities),
        )

    async def extend(self, held: HeldLease, until: float) -> Message:
        """Even a lease that has run out can be extended, unless someone else has taken it over."""
        extended = await self._as_holder(held, partial(_extend, until=until))
        if claim := extended.claim:
            quiet_for = round(claim.expires_at - claim.renewed_at)
            project = held.key.project
            await self._registry.record_heartbeat(project, claim.holder, claim.label, quiet_for)
        return extended

    async def beat(self, held: HeldLease) -> Message:
        """Extend the lease by its own length. A heartbeat that comes late excuses the lapse."""

        def beat(message: Message, now: float, claim: Claim) -> Message:
            return _extend(lifecycle.excuse_lapse(message, claim.id), now, claim, now + claim.term)

        return await self._as_holder(held, beat)

    async def report_progress(self, held: HeldLease, *events: progress.Event) -> Message:
        def add(message: Message, now: float, claim: Claim) -> Message:
            return replace(
                progress.with_events(message, events), claim=replace(claim, unacknowledged=False)
            )

        return await self._as_holder(held, add)

    async def hand_back(
        self,
        held: HeldLease,
        error: str | None,
        note: str = "",
        *,
        excusable: bool = False,
        delay: float = 0,
    ) -> Message:
        """Give the lease up. With an error it counts as a failure, and the next try is delayed.

        A note only explains. An excusable error is not counted, up to a limit. `delay` is for a
        hand-back with no error.
        """
        settings = self._policies.settings

        def hand_back(message: Message, now: float, claim: Claim) -> Message | None:
            if message.status is not Status.CLAIMED:
                # Its lapse has been counted. That stands only if the job did fail.
                kept = lifecycle.excuse_lapse(message, claim.id) if note else message
                return replace(kept, claim=None)
            if error is None:
                return lifecycle.release(message, now, note[-MAX_ERROR_LENGTH:], delay)
            first, longest = settings.retry_delay, settings.max_retry_delay
            # The delay grows with excuses too, so that they last through a long outage.
            earlier = message.failures + (message.excuses if excusable else 0)
            pause = backoff.pause(earlier + 1, first, longest, jitter=False)
            if excusable and message.excuses < lifecycle.MAX_EXCUSES:
                excused = replace(message, excuses=message.excuses + 1)
                return lifecycle.release(excused, now, error[-MAX_ERROR_LENGTH:], pause)
            return lifecycle.retry(message, now, pause, error[-MAX_ERROR_LENGTH:])

        return await self._as_holder(held, hand_back)

    async def report(
        self,
        held: HeldLease,
        status: Status,
        result: Document,
        uploads: Sequence[Upload] = (),
        private: Private = _NOTHING_PRIVATE,
    ) -> Message:
        if status is Status.FAILED and not result.is_object:
            raise Invalid("result must be an object when state is ERROR.")
        hidden = private.document.raw if private.document else None
        self.check_size(result, len(hidden or b""))
        if unknown := set(private.file_names) - {upload.name for upload in uploads}:
            raise Invalid(f"private_files names {quoted(min(unknown))}, which was not sent.")

        def settle(message: Message, now: float, refusal: Invalid | None) -> Message | None:
            if refusal is not None:
                raise refusal
            detailed = view.with_details(
                message,
                result_files=tuple(f for f in files if f.name not in private.file_names),
                private_files=tuple(f for f in files if f.name in private.file_names),
                private=hidden,
            )
            return lifecycle.settle(detailed, status, Outcome(now, result.raw))

        checked = result if status is Status.SUCCEEDED else None
        files: tuple[File, ...] = ()
        try:
            if uploads:
                # This changes nothing. It keeps a caller with no lease from storing any file.
                await self._as_holder(held, lambda message, *_: message)
                files = await self._files.put(held.key, held.submission_id, uploads, result=True)
            settled = await self._settle(
                held, checked, settle, len(result.raw) + len(hidden or b""), hidden
            )
        except (Conflict, Invalid, NotFound) as refusal:
            await self._files.discard(held.key, held.submission_id, files)
            if refusal.code == "already_final":
                refusal.details["same_result"] = await self._is_stored(held, status, result)
            raise
        if files:
            await self._files.adopt(settled)
        return settled

    def check_size(self, result: Document, private_bytes: int = 0) -> None:
        """The limit is on the result alone, so that it is the same in every protocol."""
        if len(result.raw) + private_bytes > (most := self._policies.settings.max_result_bytes):
            what = "A result and its private part" if private_bytes else "A result"
            raise TooLarge(f"{what} must be at most {most} bytes as JSON.")

    async def _is_stored(self, held: HeldLease, status: Status, result: Document) -> bool:
        message = await self._submissions.get(held.key, held.submission_id, Wait())
        if message.status is not status:
            return False
        outcome = (await self._core.messages.load_one(message, RESULT)).outcome
        if not (outcome and outcome.body):
            return False
        size = len(outcome.body) + len(result.raw)
        return await threads.compute(size, documents.same_json, outcome.body, result.raw)

    async def report_legacy(self, held: HeldLease, result: Document, text: str) -> Message:
        """An XQueue grader cannot be told to try again, so an invalid reply ends as ERROR."""

        def settle(message: Message, now: float, refusal: Invalid | None) -> Message | None:
            notes, status, stored = view.notes_of(message), Status.SUCCEEDED, result.raw
            if refusal is not None:
                status = Status.FAILED
                stored = msgspec.json.encode(
                    {"error": str(refusal), "xqueue_body": text[:MAX_ERROR_LENGTH]}
                )
            kept = view.with_details(message, legacy_result=text) if notes.legacy else message
            return lifecycle.settle(kept, status, Outcome(now, stored))

        return await self._settle(held, result, settle, len(result.raw) + len(text))

    async def _settle(
        self,
        held: HeldLease,
        result: Document | None,
        settle: Callable[[Message, float, Invalid | None], Message | None],
        adds: int,
        private: bytes | None = None,
    ) -> Message:
        """`settle` is given the problem type's refusal of `result`, if there is one."""
        refusals: dict[str, Invalid | None] = {}
        summary = b""
        if result is not None:
            rank_by = (await self._policies.of(held.key)).rank_by
            summary = await threads.compute(
                adds * scores.COST_PER_BYTE, scores.summarise, result.raw, private, rank_by
            )

        def change(message: Message, now: float, claim: Claim) -> Message | None:
            settled = checked(message, now)
            graded = settled is not None and settled.status is Status.SUCCEEDED
            return replace(settled, summary=summary) if settled and graded else settled

        def checked(message: Message, now: float) -> Message | None:
            name = view.notes_of(message).type
            if result is None or name in refusals:
                return settle(message, now, refusals.get(name))
            if not self._types.is_quick(name, "result", result.raw):
                raise _UncheckedError(name)
            return settle(message, now, self._types.check_now(name, "result", result.raw))

        name = self._leased_types.pop(held.submission_id, None)
        while True:
            if result is not None and name is not None:
                refusals[name] = await self._types.check(name, "result", result.raw)
            try:
                return await self._as_holder(held, change, adds)
            except _UncheckedError as unchecked:
                name = str(unchecked)

    async def _as_holder(
        self,
        held: HeldLease,
        change: Callable[[Message, float, Claim], Message | None],
        adds: int = 0,
    ) -> Message:
        token_required = (await self._policies.of(held.key)).require_lease_token

        def checked(message: Message, now: float) -> Message | None:
            if message.outcome is not None:
                raise already_final(message)
            try:
                claim = _held_claim(message, held, token_required)
            except Conflict as refusal:
                # A checker that has lost its lease, and still calls, was not killed by the job.
                if held.token and any(a.claim_id == held.token for a in message.attempts):
                    refusal.details[_EXCUSABLE] = True
                raise
            return change(message, now, claim)

        try:
            changed = await self._submissions.change(held.key, held.submission_id, checked, adds)
        except Conflict as refusal:
            if refusal.details.pop(_EXCUSABLE, False):
                excuse = partial(_excuse, held.token or "")
                await self._submissions.change(held.key, held.submission_id, excuse)
            raise
        if changed.outcome and changed.outcome.body is not None and changed.claim:
            telemetry.meters().run_seconds.observe(changed.outcome.at - changed.claim.started_at)
        return changed


def _excuse(token: str, message: Message, now: float) -> Message:
    return message if message.outcome else lifecycle.excuse_lapse(message, token)


def _extend(message: Message, now: float, claim: Claim, until: float) -> Message:
    if claim.deadline is not None and claim.deadline <= now:
        raise Conflict("The job has reached the queue's limit on run time.", code="time_limit")
    return lifecycle.renew(message, now, replace(claim, expires_at=until))


def _unnamed(capabilities: Mapping[str, Any]) -> str:
    """Checkers that give no name are told apart by what they offer."""
    return f"unnamed-{requirements.digest(capabilities)}" if capabilities else "unnamed"


def _held_claim(message: Message, held: HeldLease, token_required: bool) -> Claim:
    claim = message.claim
    if claim is None:
        raise Conflict("The submission is not leased. Lease it first.", code="not_leased")
    if held.token is None and token_required:
        raise Conflict(
            "This queue requires the lease field: send back the token from the lease reply.",
            code="lease_token_required",
        )
    if claim.holder != held.account if held.token is None else not held.has_token_of(claim):
        raise Conflict("The submission has been leased to another checker.", code="lease_lost")
    return claim
