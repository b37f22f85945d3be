"""Suspends and resumes a project. While it is suspended, time stands still for its messages.

The project's entry closes it to callers. A task then copies the times to each of its queues,
because a pool applies deadlines without reading the catalogue.
"""

import asyncio
from collections.abc import Callable

from msgspec.structs import replace

from checkerq.core import Core
from checkerq.core.names import everywhere
from checkerq.core.projects import Project
from checkerq.core.tasks import HOLD_SECONDS, RETRY_AFTER, Task, TaskRunner
from checkerq.errors import Conflict, Unavailable
from checkerq.model import Outage, QueueKey, Suspensions

_QUEUES_AT_ONCE = 50
_REPEAT_AFTER = 600.0
"""An admin or an event can create a queue during a suspension, so the task repeats."""
_KEPT = 10


class _Copying(Task, frozen=True, kw_only=True):
    after: str = ""
    skipped: bool = False


class Suspension(TaskRunner[_Copying]):
    def __init__(self, core: Core) -> None:
        super().__init__(core, "suspension", _Copying)

    async def suspend(self, name: str, reason: str) -> None:
        def suspend(old: Project) -> Project:
            times = old.suspensions
            if times.since is None:
                times = replace(times, since=self.clock(), revision=times.revision + 1)
            return replace(old, suspensions=times, suspension_reason=reason)

        await self._change(name, suspend)

    async def resume(self, name: str) -> None:
        def resume(old: Project) -> Project:
            if (since := old.suspensions.since) is None:
                return old
            past = _most_relevant([*old.suspensions.past, Outage(since, self.clock(), True)])
            times = Suspensions(None, past, old.suspensions.revision + 1)
            return replace(old, suspensions=times, suspension_reason="")

        await self._change(name, resume)

    async def forget_project(self, name: str) -> None:
        await self.catalogue.remove(self.kind.name, name)

    async def step(self, task: _Copying) -> _Copying | None:
        times = (await self.core.projects.read(task.project)).suspensions
        names = await self.core.queues.names(task.project, task.after, _QUEUES_AT_ONCE, everywhere)

        async def copy(name: str) -> bool:
            try:
                await self.core.store.set_suspensions(QueueKey(task.project, name), times)
            except Unavailable:
                return False
            return True

        if names:
            copied = all(await asyncio.gather(*map(copy, names)))
            return replace(task, after=names[-1], skipped=task.skipped or not copied)
        if not task.skipped and times.since is None:
            return None
        pause = RETRY_AFTER if task.skipped else _REPEAT_AFTER
        return _Copying(project=task.project, due_at=self.clock() + pause)

    async def _change(self, name: str, edit: Callable[[Project], Project]) -> None:
        def unless_removing(old: Project) -> Project:
            if old.removing:
                raise Conflict(str(old.refusal(name)), code="project_removed")
            return edit(old)

        # The task is stored first too, in case this server dies just after the change.
        await self._copy_after(name, HOLD_SECONDS)
        await self.core.projects.edit(name, unless_removing)
        await self._copy_after(name, 0)

    async def _copy_after(self, name: str, seconds: float) -> None:
        task = _Copying(project=name, due_at=self.clock() + seconds)
        await self.kind.edit(self.catalogue, name, lambda _: task)


def _most_relevant(past: list[Outage]) -> tuple[Outage, ...]:
    """Leases need the latest, and results that are kept for months need the longest."""
    longest = sorted(past, key=lambda one: one.end - one.start)[-_KEPT:]
    return tuple(one for one in past if one in past[-_KEPT:] or one in longest)
