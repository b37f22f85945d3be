"""The settings that a project can change for itself."""

from collections.abc import Awaitable, Callable

from checkerq.cache import Cache
from checkerq.clock import Clock
from checkerq.model import Record
from checkerq.storage import Catalogue, EntryKind

CACHED_FOR = 2.0


class Project(Record, frozen=True):
    events_queue: str | None = None
    key_generation: int = 0
    """Advancing it changes the key that the project's webhooks are signed with."""


_KIND = EntryKind("project", Project)


class Projects:
    def __init__(self, catalogue: Catalogue, clock: Clock) -> None:
        self._catalogue = catalogue
        self._cache = Cache(self._read, clock, CACHED_FOR, stale_in_outage=True)

    def get(self, project: str) -> Awaitable[Project]:
        return self._cache.get(project)

    async def edit(self, project: str, edit: Callable[[Project], Project]) -> None:
        await _KIND.edit(self._catalogue, project, lambda old: edit(old or Project()))
        self._cache.forget(project)

    async def _read(self, project: str) -> Project:
        return await _KIND.get(self._catalogue, project) or Project()
