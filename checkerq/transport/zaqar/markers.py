"""Markers in message listings. openstacksdk ignores `next` links, and sends a message's id."""

from cachetools import LRUCache

from checkerq.core import ids
from checkerq.core.messages import Messages
from checkerq.errors import Invalid
from checkerq.model import Listing, Message, QueueKey, Status
from checkerq.transport.shared import markers

_PAGES_REMEMBERED = 10_000


class Markers:
    def __init__(self, messages: Messages) -> None:
        self._messages = messages
        # A reader often deletes the last message of a page before it asks for the next page.
        self._page_ends: LRUCache[tuple[str, str], int] = LRUCache(_PAGES_REMEMBERED)

    def after(self, last: Message) -> str:
        self._page_ends[last.queue.project, last.id] = last.sequence
        return markers.after(last)

    async def sequence_of(
        self, key: QueueKey, marker: str | None, statuses: tuple[Status, ...]
    ) -> int:
        """The sequence number after which the page starts."""
        if marker is None or not ids.is_message_id(marker):
            return markers.sequence_in(marker)
        if not marker.startswith(key.ref):
            raise Invalid("marker is the id of a message in another queue.")
        if (sequence := self._page_ends.get((key.project, marker))) is not None:
            return sequence
        if found := await self._messages.get(key, [marker]):
            return found[0].sequence
        return await self._search(key, marker, statuses)

    async def _search(self, key: QueueKey, gone: str, statuses: tuple[Status, ...]) -> int:
        """Find where a deleted message was, by bisection. Ids rise with the time of posting."""

        async def first(after: int, *, backwards: bool = False) -> Message | None:
            listing = Listing(statuses=statuses, limit=1, after=after, backwards=backwards)
            return next(iter(await self._messages.page(key, listing)), None)

        oldest, newest = await first(0), await first(0, backwards=True)
        if oldest is None or newest is None or oldest.id > gone:
            return 0
        low, high = oldest.sequence, newest.sequence
        while low < high:
            middle = (low + high) // 2
            found = await first(middle)
            if found is not None and found.id < gone:
                low = found.sequence
            else:
                high = middle
        return low
