"""Each owner's mark on a queue, as a list, a ranking or a gradebook."""

import asyncio
import heapq
import math
from collections.abc import AsyncGenerator, AsyncIterator, Mapping, Sequence
from contextlib import aclosing, suppress
from itertools import groupby
from operator import itemgetter

from msgspec import Struct
from msgspec.structs import replace

from checkerq import memory, threads
from checkerq.core import Core
from checkerq.errors import Invalid, NotFound, quoted
from checkerq.grading import history, scores, view
from checkerq.grading.history import Turn
from checkerq.grading.scores import Facts, Number, Score
from checkerq.model import RESULT, Message, QueueKey, Reason, Record, canonical_owner

MAX_RANKED = 100_000
"""A ranking must be held whole before its first row is known."""
_WHOLE_RESULT_BYTES = 1 << 20
_BYTES_PER_MARK = 200


class Request(Struct, frozen=True, kw_only=True):
    best: bool = False
    until: float = math.inf
    by: str | None = None
    """The number that says which is best. Without it, that is the score."""
    ascending: bool = False
    owner: str | None = None
    tests: bool = False
    staff: bool = False


class Mark(Record, frozen=True, kw_only=True):
    rank: int | None = None
    owner: str
    score: Number | None
    max_score: Number | None = None
    value: Number | None = None
    state: view.State
    reason: Reason | None = None
    submitted: float
    submissions: int
    ungraded: int | None = None
    """For a best mark, how many of the owner's submissions might still be better."""
    id: str
    regraded: bool = False
    removed: bool = False
    """Whether the submission's retention has ended."""
    revision: str | None = None
    tests: dict[str, bool] | None = None


class Marks:
    def __init__(self, core: Core) -> None:
        self._store, self._messages = core.store, core.messages

    def of(self, key: QueueKey, request: Request) -> AsyncIterator[Mark]:
        """In the order of the owners' names."""
        return _flat(self._pages(key, request, history.MAX_PAGE))

    async def ranked(self, key: QueueKey, request: Request, limit: int | None) -> list[Mark]:
        """Equal values share a rank, and the earlier comes first. Those with no value come last."""
        sign, most = 1 if request.ascending else -1, limit or MAX_RANKED

        def order(mark: Mark) -> tuple[bool, Number, float]:
            return (
                (True, 0, 0) if mark.value is None else (False, sign * mark.value, mark.submitted)
            )

        def leaders(marks: list[Mark]) -> list[Mark]:
            return _with_ranks(sorted(marks, key=order)[:most])

        marks: list[Mark] = []
        async for page in self._pages(key, request, history.MAX_PAGE):
            marks += page
            if len(marks) > most and limit is None:
                raise Invalid(f"A ranking holds at most {MAX_RANKED} owners. Give a limit.")
            if len(marks) > 2 * most:
                marks = await threads.compute(len(marks) * _BYTES_PER_MARK, leaders, marks)
        return await threads.compute(len(marks) * _BYTES_PER_MARK, leaders, marks)

    async def require_number(self, key: QueueKey, marks: Sequence[Mark], request: Request) -> None:
        """Refuse a name that no result has, because that is most likely a mistake."""
        graded = [mark.id for mark in marks[:1000] if mark.state is view.State.SUCCESS]
        if graded and all(mark.value is None for mark in marks[:1000]):
            found = await self._store.get(key, graded[:1])
            known = (
                path for m in found for path in scores.of(m).seen_by(staff=request.staff).numbers
            )
            raise Invalid(
                f"by: no result has the number {quoted(request.by or '')}. "
                f"Numbers that one has: {scores.listed(known)}.",
                code="unknown_number",
            )

    async def gradebook(
        self, requests: Mapping[QueueKey, Request]
    ) -> AsyncGenerator[tuple[str, dict[str, Mark]], None]:
        """Each owner, with its mark on each of the queues on which it has one."""
        keys = list(requests)
        size = max(history.FIRST_PAGE, min(history.MAX_PAGE, 10_000 // (len(keys) or 1)))
        columns = [_flat(self._pages(key, requests[key], size)) for key in keys]
        heads: list[tuple[str, int, Mark]] = []

        async def advance(column: int) -> None:
            if mark := await anext(columns[column], None):
                heapq.heappush(heads, (mark.owner, column, mark))

        for column in range(len(keys)):
            await advance(column)
        while heads:
            owner, row = heads[0][0], {}
            while heads and heads[0][0] == owner:
                _, column, mark = heapq.heappop(heads)
                row[keys[column].name] = mark
                await advance(column)
            yield owner, row

    async def _pages(
        self, key: QueueKey, request: Request, most: int
    ) -> AsyncGenerator[list[Mark], None]:
        if request.owner is not None:
            messages = history.newest_first(self._store, key, request.owner)
            yield list(filter(None, [await self._mark(messages, request)]))
            return
        after, limit, done = "", most, set[str]()
        while found := await self._store.owned(key, after, limit):
            owners = [(o, [m for _, m in own]) for o, own in groupby(found, itemgetter(0))]
            after, is_last = owners[-1][0], len(found) < limit
            histories = []
            for owner, own in owners:
                # Until the upgrade, the first format's owners are indexed once for each spelling.
                may_repeat = not (own[0].number or owner.isascii())
                if may_repeat and canonical_owner(owner) in done:
                    continue
                done.update([canonical_owner(owner)] * may_repeat)
                # The page may end within an owner's submissions. Those are read from the newest.
                in_part = may_repeat or (owner == after and not is_last)
                histories.append(
                    history.newest_first(self._store, key, owner)
                    if in_part
                    else history.from_list(own)
                )
            marks = list(filter(None, [await self._mark(own, request) for own in histories]))
            limit = history.FIRST_PAGE if len(owners) == 1 else min(4 * limit, most)
            del found, owners, histories  # A gradebook keeps this paused for each of its queues.
            yield marks
            if is_last:
                return

    async def _mark(self, messages: AsyncIterator[Message], request: Request) -> Mark | None:
        latest: Turn | None = None
        best: tuple[Number, Turn] | None = None
        sign, count, seen, ungraded = -1 if request.ascending else 1, 0, 0, 0
        async with aclosing(history.turns(messages, request.until)) as turns:
            async for turn in turns:
                count, seen = count if seen else turn.number, seen + 1
                if latest is None or (latest.withdrawn and not turn.withdrawn):
                    latest = turn
                if not request.best:
                    if count and not latest.withdrawn:
                        break
                elif view.state_of(turn.message) is not view.State.SUCCESS:
                    ungraded += not turn.withdrawn
                elif (value := await self._value(turn.message, request)) is not None and (
                    best is None or sign * value >= best[0]
                ):
                    best = sign * value, turn
        if latest is None:
            return None
        mark = await self._describe(best[1] if best else latest, count or seen, request)
        return replace(mark, ungraded=ungraded) if request.best else mark

    async def _describe(self, turn: Turn, count: int, request: Request) -> Mark:
        message = turn.message
        score, notes = await self._score(message), view.notes_of(message)
        facts = score.seen_by(staff=request.staff)
        if request.tests and facts.more_tests:
            facts = await self._all_facts(message, request) or facts
        return Mark(
            owner=canonical_owner(message.owner or ""),
            score=score.value,
            max_score=score.out_of,
            value=await self._value(message, request) if request.by else None,
            state=view.state_of(message),
            reason=view.reason_of(message),
            submitted=turn.submitted,
            submissions=count,
            id=message.id,
            regraded=message.background,
            removed=message.is_reduced,
            revision=notes.revision,
            tests=facts.tests if request.tests else None,
        )

    async def _value(self, message: Message, request: Request) -> Number | None:
        score = await self._score(message)
        if request.by is None:
            return score.value
        facts = score.seen_by(staff=request.staff)
        if facts.more_numbers and scores.find(facts.numbers, request.by) is None:
            facts = await self._all_facts(message, request) or facts
        return scores.find(facts.numbers, request.by)

    async def _score(self, message: Message) -> Score:
        """A result of the first storage format has no summary until the upgrade reaches it."""
        if message.parts and not message.summary and view.state_of(message) is view.State.SUCCESS:
            return await self._from_result(message, None) or scores.of(message)
        return scores.of(message)

    async def _all_facts(self, message: Message, request: Request) -> Facts | None:
        """What the summary had no room for is read from the result, while that is kept."""
        score = await self._from_result(message, request.by)
        return score.seen_by(staff=request.staff) if score else None

    async def _from_result(self, message: Message, wanted: str | None) -> Score | None:
        with suppress(NotFound):
            message = await self._messages.load_one(message, RESULT, view.PRIVATE)
            if result := message.outcome and message.outcome.body:
                terms = (result, message.detail("private"), wanted, _WHOLE_RESULT_BYTES)
                score = await threads.compute(
                    message.size * scores.COST_PER_BYTE, scores.read, *terms
                )
                memory.release()
                await asyncio.sleep(0)  # A page of small results would otherwise hold the loop.
                return score
        return None


async def _flat(pages: AsyncIterator[list[Mark]]) -> AsyncIterator[Mark]:
    async for page in pages:
        for mark in page:
            yield mark


def _with_ranks(marks: list[Mark]) -> list[Mark]:
    for index, mark in enumerate(marks):
        if mark.value is not None:
            tied = index and marks[index - 1].value == mark.value
            marks[index] = replace(mark, rank=marks[index - 1].rank if tied else index + 1)
    return marks
