"""Records the known checkers and their capabilities. It never decides who gets which work."""

import asyncio
import math
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from cachetools import LRUCache
from msgspec.structs import replace

from checkerq import threads, turns
from checkerq.cache import Cache, SharedRead
from checkerq.core import Core
from checkerq.core.service import Service
from checkerq.errors import Unavailable
from checkerq.grading.checker_index import Checker, CheckerIndex
from checkerq.model import Entry, QueueKey
from checkerq.storage import EntryKind, project_prefix

RECORDED_EVERY = 2.0
FORGOTTEN_AFTER = 3600.0
MAX_CHECKERS = 5000
_MAX_QUEUES = 50
_PAUSE_ALLOWED = 30.0
"""How long a checker with no heartbeat may pause between calls and still count as present."""
_PATIENCE = 0.25
"""How long anyone waits for a write to the registry."""
_GATHER_SECONDS = 0.1
_SMALL_INDEX, _LARGEST_INDEX = 16 << 10, 24 << 20
"""In bytes of memory. A small one is cheap to read again. Beyond the largest, reading stops."""
_BYTES_PER_RECORD = 100
"""Every record counts for this much, because the absent checkers must be read too."""


class _Checkers(EntryKind[Checker]):
    def entry(self, key: str, record: Checker) -> Entry:
        return replace(super().entry(key, record), due_at=record.present_until + FORGOTTEN_AFTER)


_KIND = _Checkers("checker", Checker)


@dataclass
class _Write:
    """A pending write of one checker's requests for work."""

    requests: list[Checker]
    """Those gathered so far. It is emptied when the writing starts, and then takes no more."""
    due: asyncio.Event = field(default_factory=asyncio.Event)
    """Set to end the gathering early, because someone is waiting."""
    task: asyncio.Task[None] = field(init=False)


class CheckerRegistry(Service):
    grace = 1.0

    def __init__(self, core: Core) -> None:
        super().__init__(core.clock, {"Forgetting checkers": self.sweep})
        self._catalogue, self._projects = core.store.catalogue, core.projects
        self._fresh = SharedRead(self._read_index)
        self._known = Cache(self._fresh.get, core.clock, RECORDED_EVERY, stale_in_outage=True)
        self._writes: dict[str, dict[int, _Write]] = {}
        """For each project, the latest pending write of each checker."""
        # With these two, a busy checker costs one write every few seconds.
        self._recorded_at: LRUCache[int, float] = LRUCache(50_000)
        self._heartbeats = Cache(self._save_beat, core.clock, RECORDED_EVERY, stale_in_outage=True)
        self._reports = Cache(self._save_health, core.clock, RECORDED_EVERY, stale_in_outage=True)

    def record_request(
        self, project: str, checker: Checker, quiet_for: float
    ) -> asyncio.Task[None] | None:
        """The checker asks for work, and may then be silent for `quiet_for` seconds.

        The write runs in the background. It is returned if others cannot know of this checker yet.
        If only its queue is new to them, the write is put off briefly, and takes in any others.
        """
        now, digest = self.clock(), hash((project, checker, quiet_for))
        last = self._recorded_at.get(digest, -math.inf)
        if 0 <= now - last < RECORDED_EVERY or self._catalogue.down or digest in self.tasks:
            return None
        self._recorded_at[digest] = now
        allowed = quiet_for + (checker.heartbeat or _PAUSE_ALLOWED)
        new = replace(checker, seen_at=now, present_until=now + allowed + RECORDED_EVERY)
        itself = hash((project, replace(checker, queues=()), quiet_for))
        known, self._recorded_at[itself] = self._recorded_at.get(itself, -math.inf), now
        writes = self._writes.setdefault(project, {})
        earlier = writes.get(itself)
        if earlier and earlier.requests:
            earlier.requests.append(new)
            return None
        # A new pattern may fit many queues, so it is recorded as promptly as a new checker.
        is_new = now - (last if "*" in checker.queues[0] else known) > allowed
        write = writes[itself] = _Write([new])
        if is_new:
            write.due.set()
        self.spawn("Recording a checker", partial(self._write, project, write, earlier), digest)
        write.task = self.tasks[digest]
        write.task.add_done_callback(lambda _: self._forget(project, itself, write))
        return write.task if is_new else None

    async def wait_briefly(self, write: asyncio.Task[None] | None) -> None:
        """Give a new checker's write a moment to end, so that every server then lists it."""
        if write is not None and not write.done():
            await asyncio.wait([write], timeout=_PATIENCE)

    async def record_heartbeat(
        self, project: str, account: str, name: str, quiet_for: int = 0
    ) -> None:
        if not self._catalogue.down:
            with suppress(Unavailable):
                await self._heartbeats.get((project, _entry_key(project, account, name), quiet_for))

    async def record_health(self, project: str, checker: Checker, quiet_for: int = 0) -> None:
        """Store `checker.unhealthy`, which is empty for a healthy one. Repeat it while it holds.

        A checker that is not listed yet is added as it is given.
        """
        if not self._catalogue.down:
            with suppress(Unavailable):
                # A return to health is reported only once, so it must not be taken for a repeat.
                save = self._reports.get if checker.unhealthy else self._save_health
                await save((project, checker, quiet_for))

    async def page(self, project: str, marker: str, most: int) -> tuple[list[Checker], str | None]:
        """About `most` bytes of checkers, and the marker of the next page if there is one."""
        page: list[Checker] = []
        async for entries in self._scan(project, marker):
            for entry in entries:
                if most <= 0:
                    return page, marker
                page.append(_KIND.read(entry))
                most -= len(entry.value)
                marker = entry.key.removeprefix(project_prefix(project))
        return page, None

    async def why_unrunnable(self, key: QueueKey, lane: str, *, exact: bool = False) -> str | None:
        """The reason why no present checker can take this work, or None if one can.

        Unless it must be `exact`, the answer for a large fleet may be a few seconds old. An
        exact answer is for refusing work, so there an unhealthy checker can take it.
        """
        index = await self._known.get(key.project)
        why = await self._why_unrunnable(index, key, lane, exact)
        outdated = self.clock() - index.read_at > 2 * RECORDED_EVERY
        if why and (exact or outdated or index.size <= _SMALL_INDEX):
            return await self._why_unrunnable(await self._fresh.get(key.project), key, lane, exact)
        return why

    async def projects(self) -> list[str]:
        return await self._catalogue.projects(_KIND.name)

    async def sweep(self) -> bool:
        due = await self._catalogue.due(_KIND.name, 100)
        for entry in due:
            await self._catalogue.remove_if_unchanged(entry)
        return bool(due)

    async def _why_unrunnable(
        self, index: CheckerIndex, key: QueueKey, lane: str, ever: bool
    ) -> str | None:
        if index.size > _LARGEST_INDEX:
            return None  # A checker that was not read may fit.
        ask = partial(index.why_unrunnable, key.name, lane, self.clock(), ever=ever)
        return await threads.compute(index.size, ask)

    async def _read_index(self, project: str) -> CheckerIndex:
        index = CheckerIndex(self.clock())
        async for entries in self._scan(project, ""):
            present = (c for c in map(_KIND.read, entries) if c.present_until > index.read_at)
            await threads.compute(sum(len(entry.value) for entry in entries), index.add, present)
            index.size += len(entries) * _BYTES_PER_RECORD
            if index.size > _LARGEST_INDEX:
                break
        return index

    async def _scan(self, project: str, after: str) -> AsyncIterator[list[Entry]]:
        await self._written(project)
        async for entries in self._catalogue.scan(_KIND.name, project_prefix(project), after):
            yield entries

    async def _written(self, project: str) -> None:
        if writes := self._writes.get(project):
            for write in writes.values():
                write.due.set()
            await asyncio.wait([write.task for write in writes.values()], timeout=_PATIENCE)

    def _forget(self, project: str, itself: int, write: _Write) -> None:
        writes = self._writes.get(project, {})
        if writes.get(itself) is write:
            del writes[itself]
            if not writes:
                del self._writes[project]

    async def _write(self, project: str, write: _Write, earlier: _Write | None) -> None:
        turns.project.set(project)
        with suppress(TimeoutError):
            async with asyncio.timeout(_GATHER_SECONDS):
                await write.due.wait()
        requests, write.requests = write.requests, []
        await self._save_requests(project, requests)
        if earlier:
            # Readers wait only for a checker's latest write, so it must be the last to end.
            await asyncio.wait([earlier.task])

    async def _save_requests(self, project: str, requests: list[Checker]) -> None:
        latest_first = dict.fromkeys(request.queues[0] for request in reversed(requests))
        new = replace(requests[-1], queues=tuple(latest_first)[:_MAX_QUEUES][::-1])

        def edit(old: Checker | None) -> Checker:
            others = [queue for queue in old.queues if queue not in new.queues] if old else []
            return replace(new, queues=(*others, *new.queues)[-_MAX_QUEUES:])

        # After a failure it is written again in a few seconds, if the checker still asks.
        with suppress(Unavailable):
            await self._edit_if_room(project, new, edit)

    async def _save_beat(self, about: tuple[str, str, int]) -> None:
        (project, name, quiet_for), now = about, self.clock()
        await self._written(project)

        def edit(old: Checker | None) -> Checker | None:
            if old is None:
                return None
            until = now + quiet_for + (old.heartbeat or _PAUSE_ALLOWED) + RECORDED_EVERY
            return replace(old, seen_at=now, present_until=max(until, old.present_until))

        await _KIND.edit(self._catalogue, name, edit)

    async def _save_health(self, about: tuple[str, Checker, int]) -> None:
        (project, new, quiet_for), now = about, self.clock()
        await self._written(project)

        def edit(old: Checker | None) -> Checker:
            known = old or new
            until = now + quiet_for + (known.heartbeat or _PAUSE_ALLOWED) + RECORDED_EVERY
            queues = tuple(dict.fromkeys((*known.queues, *new.queues)))[-_MAX_QUEUES:]
            seen = replace(known, seen_at=now, present_until=max(until, known.present_until))
            return replace(seen, queues=queues, unhealthy=new.unhealthy)

        await self._edit_if_room(project, new, edit)

    async def _edit_if_room(
        self, project: str, checker: Checker, edit: Callable[[Checker | None], Checker]
    ) -> None:
        if (await self._projects.get(project)).removing:
            return
        name, prefix = _entry_key(project, checker.account, checker.name), project_prefix(project)
        known = await self._catalogue.get(_KIND.name, name)
        if known or await self._catalogue.count(_KIND.name, prefix) < MAX_CHECKERS:
            await _KIND.edit(self._catalogue, name, edit)


def _entry_key(project: str, account: str, name: str) -> str:
    return f"{project_prefix(project)}{name}\n{account}"
