"""Records the known checkers and their capabilities. It never decides who gets which work."""

from contextlib import suppress

from msgspec.json import decode
from msgspec.structs import replace

from checkerq.cache import Cache
from checkerq.core import Core, names
from checkerq.errors import Unavailable
from checkerq.grading import requirements
from checkerq.model import Entry, QueueKey, Record
from checkerq.storage import EntryKind, project_prefix

RECORDED_EVERY = 2.0
FORGOTTEN_AFTER = 3600.0
MAX_CHECKERS = 5000
_MAX_QUEUES = 50
_PAUSE_ALLOWED = 30.0
"""How long a checker with no heartbeat may pause between calls and still count as present."""


class Checker(Record, frozen=True):
    name: str
    account: str
    capabilities: bytes
    """A JSON object."""
    queues: tuple[str, ...]
    """The names and patterns that it has leased from, the latest last."""
    seen_at: float
    present_until: float
    heartbeat: float | None = None
    confined_to: tuple[str, ...] = ()
    """The patterns that its account is confined to, if any."""

    def watches(self, queue_name: str) -> bool:
        return all(
            any(names.matches(pattern, queue_name) for pattern in patterns)
            for patterns in (self.queues, self.confined_to or ("*",))
        )


class _Checkers(EntryKind[Checker]):
    def entry(self, key: str, record: Checker) -> Entry:
        return replace(super().entry(key, record), due_at=record.present_until + FORGOTTEN_AFTER)


_KIND = _Checkers("checker", Checker)


class CheckerRegistry:
    def __init__(self, core: Core) -> None:
        self._catalogue, self._clock = core.store.catalogue, core.clock
        self._known = Cache(self.of_project, core.clock, RECORDED_EVERY, stale_in_outage=True)
        # Fetching through these two caches writes, so a busy checker costs a write every 2 seconds.
        self._requests = Cache(self._save_request, core.clock, RECORDED_EVERY, stale_in_outage=True)
        self._heartbeats = Cache(self._save_beat, core.clock, RECORDED_EVERY, stale_in_outage=True)

    async def record_request(self, project: str, checker: Checker, quiet_for: float) -> None:
        """The checker asks for work, and may then be silent for `quiet_for` seconds."""
        if not self._catalogue.down:
            with suppress(Unavailable):
                await self._requests.get((project, checker, quiet_for))

    async def record_heartbeat(
        self, project: str, account: str, name: str, quiet_for: int = 0
    ) -> None:
        if not self._catalogue.down:
            with suppress(Unavailable):
                await self._heartbeats.get((_entry_key(project, account, name), quiet_for))

    async def of_project(self, project: str) -> list[Checker]:
        found = await self._catalogue.page(_KIND.name, project_prefix(project), "", MAX_CHECKERS)
        return list(map(_KIND.read, found))

    async def why_unrunnable(self, key: QueueKey, lane: str) -> str | None:
        """The reason why no present checker can take this work, or None if one can."""
        if self._why_unrunnable(await self._known.get(key.project), key, lane) is None:
            return None
        return self._why_unrunnable(await self.of_project(key.project), key, lane)

    async def sweep(self) -> bool:
        due = await self._catalogue.due(_KIND.name, 100)
        for entry in due:
            await self._catalogue.remove_if_unchanged(entry)
        return bool(due)

    def _why_unrunnable(self, checkers: list[Checker], key: QueueKey, lane: str) -> str | None:
        now = self._clock()
        here = [c for c in checkers if c.present_until > now and c.watches(key.name)]
        if not here:
            return "No checker is leasing from this queue."
        unmet = requirements.fewest_unmet(lane, (decode(c.capabilities) for c in here))
        return unmet and f"No checker of this queue fits. The nearest lacks {unmet}."

    async def _save_request(self, about: tuple[str, Checker, float]) -> None:
        (project, new, quiet_for), now = about, self._clock()
        name = _entry_key(project, new.account, new.name)

        def edit(old: Checker | None) -> Checker:
            others = [queue for queue in old.queues if queue not in new.queues] if old else []
            queues = (*others[1 - _MAX_QUEUES :], *new.queues)
            until = now + quiet_for + (new.heartbeat or _PAUSE_ALLOWED) + RECORDED_EVERY
            return replace(new, queues=queues, seen_at=now, present_until=until)

        known = await self._catalogue.get(_KIND.name, name)
        if known or await self._catalogue.count(_KIND.name, project_prefix(project)) < MAX_CHECKERS:
            await _KIND.edit(self._catalogue, name, edit)

    async def _save_beat(self, about: tuple[str, int]) -> None:
        (name, quiet_for), now = about, self._clock()

        def edit(old: Checker | None) -> Checker | None:
            if old is None:
                return None
            until = now + quiet_for + (old.heartbeat or _PAUSE_ALLOWED) + RECORDED_EVERY
            return replace(old, seen_at=now, present_until=max(until, old.present_until))

        await _KIND.edit(self._catalogue, name, edit)


def _entry_key(project: str, account: str, name: str) -> str:
    return f"{project_prefix(project)}{name}\n{account}"
