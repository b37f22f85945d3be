"""What is stored about a project as a whole: its own settings, and whether it is open."""

import hashlib
import secrets
from collections.abc import Awaitable, Callable

from msgspec.structs import replace

from checkerq.cache import Cache
from checkerq.clock import Clock
from checkerq.errors import Forbidden, quoted
from checkerq.model import Record, Suspensions
from checkerq.storage import Catalogue, EntryKind, project_prefix

CACHED_FOR = 2.0
_FORMER_QUEUES_KEPT = 50


class Project(Record, frozen=True):
    events_queue: str | None = None
    key_generation: int = 0
    """Advancing it changes the key that the project's webhooks are signed with."""
    former_events_queues: tuple[str, ...] = ()
    """They may still hold copies of results, which an erasure must find."""
    suspensions: Suspensions = Suspensions()
    suspension_reason: str = ""
    removing: bool = False
    vacated_at: float = 0.0
    """When an earlier project of this name was removed."""

    @property
    def is_closed(self) -> bool:
        return self.removing or self.suspensions.since is not None

    @property
    def state(self) -> str:
        return "removing" if self.removing else "suspended" if self.is_closed else "active"

    def refusal(self, name: str) -> Forbidden:
        if self.removing:
            return Forbidden(
                f"The project {quoted(name)} is being removed.", code="project_removed"
            )
        why = f"The project {quoted(name)} is suspended. {self.suspension_reason}"
        return Forbidden(why.strip(), code="project_suspended")

    def with_events_queue(self, name: str | None) -> "Project":
        used = dict.fromkeys((*self.former_events_queues, self.events_queue))
        former = tuple(queue for queue in used if queue and queue != name)
        return replace(self, events_queue=name, former_events_queues=former[-_FORMER_QUEUES_KEPT:])


_KIND = EntryKind("project", Project)


class Projects:
    def __init__(self, catalogue: Catalogue, clock: Clock) -> None:
        self._catalogue, self._clock = catalogue, clock
        self._cache = Cache(self.read, clock, CACHED_FOR, stale_in_outage=True)

    def get(self, project: str) -> Awaitable[Project]:
        return self._cache.get(project)

    async def read(self, project: str) -> Project:
        """Unlike `get`, this never answers from the cache."""
        entries = await self._catalogue.get_many(_KIND.name, [project, _vacancy_key(project)])
        own_first = sorted(entries, key=lambda entry: entry.key != project)
        return _KIND.read(own_first[0]) if entries else Project()

    async def require_open(self, project: str) -> None:
        if (found := await self.get(project)).is_closed:
            raise found.refusal(project)

    async def edit(self, project: str, edit: Callable[[Project], Project]) -> None:
        new = await _KIND.get(self._catalogue, _vacancy_key(project)) or Project()
        await _KIND.edit(self._catalogue, project, lambda old: edit(old or new))
        self._cache.forget(project)

    async def names(self) -> list[str]:
        """The projects that have an entry."""
        return list(filter(None, await self._catalogue.projects(_KIND.name)))

    async def vacate(self, project: str) -> None:
        """Forget the project, and make sure that the next one of this name gets other keys."""
        successor = Project(key_generation=secrets.randbits(60), vacated_at=self._clock())
        await _KIND.edit(self._catalogue, _vacancy_key(project), lambda _: successor)
        await self._catalogue.remove(_KIND.name, project)
        self._cache.forget(project)


def _vacancy_key(project: str) -> str:
    """The entry that a new project of this name starts from. Its key does not show the name."""
    return project_prefix("") + hashlib.sha256(project.encode()).hexdigest()
