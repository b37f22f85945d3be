"""One owner's submissions to a queue, with each regrade in the place of its original."""

import math
from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from contextlib import aclosing
from typing import NamedTuple

from msgspec.structs import replace

from checkerq.grading import view
from checkerq.model import Listing, Message, QueueKey, Reason, Status
from checkerq.storage import Store

MAX_PAGE = 200
FIRST_PAGE = 4
"""Most readers need only the newest few."""


class Turn(NamedTuple):
    """One submission that the owner made."""

    submitted: float
    number: int
    """1 is the owner's first. 0 is unknown."""
    message: Message
    """Its latest regrade, or else the submission itself."""
    withdrawn: bool
    """Whether it was cancelled, or superseded by a submission that counts."""


async def newest_first(store: Store, key: QueueKey, owner: str) -> AsyncGenerator[Message, None]:
    """It includes the submissions of which only the mark is left."""
    listing = Listing(statuses=tuple(Status), limit=FIRST_PAGE, backwards=True, owner=owner)
    while page := await store.list_messages(key, listing):
        for message in page:
            yield message
        if len(page) < listing.limit:
            return
        listing = replace(listing, after=page[-1].sequence, limit=min(8 * listing.limit, MAX_PAGE))


async def from_list(oldest_first: Sequence[Message]) -> AsyncGenerator[Message, None]:
    for message in reversed(oldest_first):
        yield message


async def turns(messages: AsyncIterator[Message], until: float) -> AsyncGenerator[Turn, None]:
    """Those made up to this time, from the newest to the oldest."""
    next_is_late = False
    async with aclosing(_with_regrades(messages)) as found:
        async for submitted, number, message in found:
            if submitted <= until:
                reason = view.reason_of(message)
                # An answer that a late one superseded is still the last that was in time.
                superseded = reason is Reason.SUPERSEDED and not next_is_late
                yield Turn(submitted, number, message, superseded or reason is Reason.CANCELLED)
            next_is_late = submitted > until


async def latest_standing(store: Store, key: QueueKey, owner: str) -> Turn | None:
    """The owner's newest submission that was not withdrawn."""
    async with aclosing(turns(newest_first(store, key, owner), math.inf)) as found:
        async for turn in found:
            if not turn.withdrawn:
                return turn
    return None


async def _with_regrades(
    messages: AsyncIterator[Message],
) -> AsyncGenerator[tuple[float, int, Message], None]:
    """The newest message comes first, so a regrade is met before its original."""
    regrades: dict[str, Message] = {}
    async for message in messages:
        regrade = regrades.pop(message.id, None)
        if not message.background or (original := view.notes_of(message).original_id) is None:
            yield view.submitted_at(message), message.number, regrade or message
        elif regrade or view.reason_of(message) is not Reason.CANCELLED:
            rivals = (regrades.get(original), regrade or message)
            regrades[original] = max(filter(None, rivals), key=lambda m: m.sequence)
    # These originals are gone, marks and all.
    for original in sorted(regrades, reverse=True):
        yield view.submitted_at(regrades[original]), 0, regrades[original]
