"""Rewrites the messages that an earlier release stored, while the server is serving them.

Every release reads the earlier forms too, so nothing waits for this. Its position is kept in the
catalogue, and any server continues from there.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from functools import partial

from msgspec.structs import replace

from checkerq.clock import Clock
from checkerq.core.service import Service
from checkerq.errors import Unavailable
from checkerq.model import Message, QueueKey, Record, canonical_owner
from checkerq.storage import EntryKind, RecordScan, Store, is_large

log = logging.getLogger(__name__)

FORMAT = 2
HOLD_SECONDS = 10.0
_SAVE_EVERY = 1.0
_LOG_EVERY = 10.0
_RETRY_AFTER = 60.0

Rewrite = Callable[[Message], Message]


class Progress(Record, frozen=True):
    format: int = 1
    """The format that every message has reached."""
    done: QueueKey | None = None
    """The last queue that this pass has finished."""
    current: QueueKey | None = None
    after: str = ""
    """The id of the last message that it has handled in the current queue."""
    queues: int = 0
    messages: int = 0
    skipped: bool = False
    """Whether it met a pool that did not answer, and so needs another pass."""
    held_until: float = 0.0


_KIND = EntryKind("upgrade", Progress)


async def describe(store: Store) -> str | None:
    """How far the upgrade has come, or None if there is nothing to do."""
    progress = await _KIND.get(store.catalogue, "") or Progress()
    if progress.format >= FORMAT or not (total := await store.directory.count_all()):
        return None
    return (
        f"Upgrading stored messages to format {FORMAT} in the background: {progress.queues:,} of "
        f"{total:,} queues and {progress.messages:,} messages are done."
    )


class Upgrade(Service):
    def __init__(
        self, store: Store, clock: Clock, prepare: Callable[[Message], Awaitable[Rewrite | None]]
    ) -> None:
        """`prepare` gives the change that an upper layer needs in a message, if there is one."""
        super().__init__(clock, {"Upgrading stored messages": self.run_once})
        self._store, self._prepare = store, prepare
        self._finished, self._logged_at = False, time.monotonic()

    async def run_once(self) -> bool:
        if self._finished:
            return False
        stored = await _KIND.get(self._store.catalogue, "") or Progress()
        self._finished = stored.format >= FORMAT
        if self._finished or stored.held_until > self.clock():
            return False
        held = await self.hold(self._edit, _free_at, _with_hold, HOLD_SECONDS)
        if held is None:
            return False
        reached = await self._advance(replace(held, held_until=0))
        await self._edit(lambda old: reached if old == held else old)
        if reached.format >= FORMAT and reached.queues:
            log.info("Upgraded all %d stored messages to format %d", reached.messages, FORMAT)
        elif time.monotonic() - self._logged_at > _LOG_EVERY:
            self._logged_at = time.monotonic()
            log.info("%s", await describe(self._store))
        return True

    async def _advance(self, progress: Progress) -> Progress:
        """Work for about a second, and return the position reached."""
        end, scan = time.monotonic() + _SAVE_EVERY, RecordScan(progress.after)
        while True:
            if (key := progress.current) is None:
                if not (following := await self._store.directory.following(progress.done, 1)):
                    again = Progress(held_until=self.clock() + _RETRY_AFTER)
                    # The last queue's name is dropped, or it would outlive its project.
                    return (
                        again if progress.skipped else replace(progress, format=FORMAT, done=None)
                    )
                key, scan = following[0], RecordScan()
            try:
                count = await self._rewrite_slice(key, scan)
            except Unavailable:
                count, progress = None, replace(progress, skipped=True)
            if count is None:
                progress = replace(progress, done=key, current=None, queues=progress.queues + 1)
            else:
                messages = progress.messages + count
                progress = replace(progress, current=key, after=scan.after, messages=messages)
            if time.monotonic() >= end:
                return progress

    async def _rewrite_slice(self, key: QueueKey, scan: RecordScan) -> int | None:
        if (records := await self._store.scan(key, scan)) is None:
            return None

        changes = []
        for message in records:
            rewrite = await self._prepare(message)
            if rewrite or _is_stored_differently_now(message):
                changes.append((message, partial(_rewritten, rewrite)))
        await asyncio.gather(*(self._store.change(key, m.id, c, m.size) for m, c in changes))
        return len(records)

    async def _edit(self, edit: Callable[[Progress], Progress]) -> Progress | None:
        return await _KIND.edit(self._store.catalogue, "", lambda old: edit(old or Progress()))


def _is_stored_differently_now(message: Message) -> bool:
    respelled = message.owner and message.owner != canonical_owner(message.owner)
    return bool(is_large(message) or message.deliveries[1:] or respelled)


def _rewritten(rewrite: Rewrite | None, message: Message, now: float) -> Message:
    # A new object is written again, and a driver writes only in today's format.
    return replace(rewrite(message) if rewrite else message)


def _free_at(progress: Progress) -> float | None:
    return progress.held_until if progress.format < FORMAT else None


def _with_hold(progress: Progress, until: float) -> Progress:
    return replace(progress, held_until=until)
