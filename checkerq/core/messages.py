"""Posting, reading and changing messages. Every write here wakes whoever waits for it."""

import asyncio
from collections.abc import (
    AsyncIterator,
    Awaitable,
    Callable,
    Collection,
    Iterable,
    Mapping,
    Sequence,
)
from typing import Protocol

from msgspec.structs import replace

from checkerq import memory
from checkerq.core import audit, ids
from checkerq.core.long_polls import LongPolls, Wait
from checkerq.core.names import QueueFilter, everywhere
from checkerq.core.quotas import Quotas
from checkerq.errors import Forbidden, Invalid, NotFound
from checkerq.model import Listing, Message, QueueKey, Reason, Status, Usage
from checkerq.storage import Change, Store, lifecycle, named_parts

_SCAN_PAGE = 100

Permit = Callable[[Message], None]
"""Raises an error if the caller may not end this message."""


class Dispatching(Protocol):
    """Sends the deliveries that settled messages carry."""

    def offer(self, message: Message) -> None: ...

    async def first_tries(self, message_ids: Iterable[str]) -> None: ...


class Messages:
    def __init__(
        self, store: Store, long_polls: LongPolls, quotas: Quotas, dispatcher: Dispatching
    ) -> None:
        self._store, self._long_polls = store, long_polls
        self._quotas, self._dispatcher = quotas, dispatcher

    async def post(
        self,
        key: QueueKey,
        messages: Sequence[Message],
        reaches: QueueFilter = everywhere,
        chunks: Mapping[str, int] | None = None,
    ) -> list[Message]:
        """`reaches` says in which queues the poster may supersede messages.

        `chunks` says, by message id, how many chunks of files must be stored already.
        """

        def write() -> Awaitable[list[Message]]:
            if chunks:
                return self._store.post_attached(key, messages, chunks)
            return self._store.post(key, messages)

        more = Usage(
            sum(not message.outcome for message in messages),
            sum(message.size for message in messages),
        )
        stored = await self._quotas.storing(key.project, more, write)
        for message in stored:
            if message.status is Status.READY:
                self._long_polls.offer(key, message.lane)
            elif message.outcome and message.deliveries:
                self._dispatcher.offer(message)
            if message.supersede_key is not None and message.outcome is None:
                await self._supersede(message, message.supersede_key, reaches)
        return stored

    async def get(self, key: QueueKey, message_ids: Iterable[str]) -> list[Message]:
        found = await self._store.get(key, [i for i in message_ids if ids.is_message_id(i)])
        return [message for message in found if message.status is not Status.SPENT]

    async def load(self, messages: Sequence[Message], *content: str) -> list[Message]:
        """The messages with this content read in. One that has been removed is left out."""
        if not (size := sum(p.size for m in messages if m.parts for p in named_parts(m, content))):
            return list(messages)
        await memory.reserve(size)
        return await self._store.load(messages, content)

    async def load_one(self, message: Message, *content: str) -> Message:
        if not message.parts:
            return message
        if loaded := await self.load([message], *content):
            return loaded[0]
        raise NotFound("The message has been removed.")

    async def get_open(self, key: QueueKey, message_ids: Iterable[str]) -> list[Message]:
        return [message for message in await self.get(key, message_ids) if message.outcome is None]

    async def get_settled(self, key: QueueKey, message_id: str, wait: Wait) -> Message | None:
        """The message as soon as it is settled, or as it is when the wait ends."""
        while found := await self.get(key, [message_id]):
            if found[0].outcome is not None or wait.over:
                return found[0]
            await self._long_polls.for_change(found[0], wait)
        return None

    async def page(self, key: QueueKey, listing: Listing) -> list[Message]:
        return await self._store.list_messages(key, listing)

    async def scan(
        self, key: QueueKey, statuses: tuple[Status, ...], owner: str | None = None
    ) -> AsyncIterator[list[Message]]:
        """Yield pages up to the message that is newest now, so that new posts cannot prolong it."""
        listing = Listing(statuses=statuses, limit=_SCAN_PAGE, owner=owner)
        newest = await self.page(key, replace(listing, limit=1, backwards=True))
        end = newest[0].sequence if newest else 0
        while listing.after < end and (page := await self.page(key, listing)):
            listing = replace(listing, after=page[-1].sequence)
            yield [message for message in page if message.sequence <= end]

    async def purge(self, key: QueueKey) -> None:
        """Delete every message that is not claimed."""
        async for page in self.scan(key, (Status.READY, Status.DELAYED)):
            await self.delete_all(key, [message.id for message in page], claim_ids=())

    async def longest_waiting(self, key: QueueKey) -> Message | None:
        first = Listing(statuses=(Status.READY, Status.DELAYED), limit=1)
        return next(iter(await self.page(key, first)), None)

    async def change(
        self, key: QueueKey, message_id: str, change: Change, adds: int = 0
    ) -> Message | None:
        if not ids.is_message_id(message_id):
            return None
        changed = await self._store.change(key, message_id, change, adds)
        self._long_polls.changed(key, message_id)
        if changed is not None and changed.status is Status.READY:
            self._long_polls.offer(key, changed.lane)
        elif changed is not None and changed.outcome and changed.deliveries:
            self._dispatcher.offer(changed)
        return changed

    async def change_all(
        self, key: QueueKey, message_ids: Iterable[str], change: Change
    ) -> list[Message | None]:
        return await asyncio.gather(*(self.change(key, i, change) for i in message_ids))

    async def delete(
        self, key: QueueKey, message_id: str, claim_id: str | None, permit: Permit | None = None
    ) -> None:
        """Delete a message. If it is claimed, only its holder may. If not, `permit` decides."""

        def delete(message: Message, now: float) -> Message | None:
            claim = message.live_claim
            if permit and message.outcome is None and claim is None and claim_id is None:
                permit(message)
            if message.outcome is not None or claim_id == (claim and claim.id):
                return discard(message, now)
            if claim is None:
                raise Invalid(
                    "claim_id names no live claim on this message: it has expired or was released.",
                    code="claim_expired",
                )
            raise Forbidden(
                "The message is claimed, and deleting it takes that claim's claim_id.",
                code="message_claimed",
            )

        if left := await self.change(key, message_id, delete):
            audit.note_cancelled([left])

    async def delete_all(
        self, key: QueueKey, message_ids: Iterable[str], claim_ids: Collection[str] | None = None
    ) -> None:
        """Delete messages. Given `claim_ids`, those under any other claim are kept."""

        def delete(message: Message, now: float) -> Message | None:
            claim = message.live_claim
            spared = claim and claim_ids is not None and claim.id not in claim_ids
            return message if spared else discard(message, now)

        audit.note_cancelled(await self.change_all(key, message_ids, delete))

    async def _supersede(self, message: Message, supersede_key: str, reaches: QueueFilter) -> None:
        # The older messages may be on other pools, so this is a separate step after the post.
        # Concurrent posters all run it, and all choose the same message to keep.
        found = await self._store.with_supersede_key(
            message.queue.project, supersede_key, message.id
        )
        rivals = [rival for rival in found if reaches(rival.queue.name)]
        latest = {rival.queue: rival for rival in sorted(rivals, key=lambda m: m.sequence)}
        kept = max(latest.values(), key=lambda m: (m.created_at, m.id), default=None)
        await asyncio.gather(
            *(self.change(m.queue, m.id, end_superseded) for m in rivals if m is not kept)
        )


def discard(message: Message, now: float) -> Message | None:
    """Delete a message. A submission is cancelled instead, because its producer needs an answer."""
    return message if message.outcome else lifecycle.abandon(message, now, Reason.CANCELLED)


def end_superseded(message: Message, now: float) -> Message | None:
    return message if message.outcome else lifecycle.abandon(message, now, Reason.SUPERSEDED)
