"""Lists a project's checkers, each with the jobs that it holds."""

from dataclasses import dataclass, field
from typing import NamedTuple

from checkerq import memory, threads
from checkerq.core import Core
from checkerq.grading.checker_index import Checker, CheckerIndex
from checkerq.grading.registry import CheckerRegistry
from checkerq.model import QueueKey, Status

PAGE_BYTES = 1 << 20
MAX_JOBS = 20_000
"""For one page. Its checkers get equal shares."""
_EXPANSION = 6
"""A page's index and reply take several times as much memory as its stored records."""


class Job(NamedTuple):
    id: str
    queue: str
    since: float


@dataclass
class ListedChecker:
    checker: Checker
    work: list[Job] = field(default_factory=list)
    more_work: int = 0
    """How many further jobs it holds."""


class CheckerList:
    def __init__(self, core: Core, registry: CheckerRegistry) -> None:
        self._core, self._registry = core, registry

    async def page(self, project: str, marker: str) -> tuple[list[ListedChecker], str | None]:
        """Also returns the marker of the next page, if there is one.

        It raises `Unavailable` if a queue cannot be read, or a busy checker would look idle.
        """
        await memory.reserve(_EXPANSION * PAGE_BYTES)
        checkers, following = await self._registry.page(project, marker, PAGE_BYTES)
        listed = {(checker.account, checker.name): ListedChecker(checker) for checker in checkers}
        if listed:
            await self._add_work(project, listed)
        return list(listed.values()), following

    async def _add_work(self, project: str, listed: dict[tuple[str, str], ListedChecker]) -> None:
        checkers, index = [one.checker for one in listed.values()], CheckerIndex(self._core.clock())
        await threads.compute(sum(32 * len(c.queues) for c in checkers), index.add, checkers)
        share = max(1, MAX_JOBS // len(listed))
        async for names in self._core.store.queue_names(project):
            for name in await threads.compute(index.size * len(names), index.watched, names):
                key = QueueKey(project, name)
                async for page in self._core.messages.scan(key, (Status.CLAIMED,)):
                    for message in page:
                        claim = message.claim
                        if not claim or not (holder := listed.get((claim.holder, claim.label))):
                            continue
                        if len(holder.work) < share:
                            holder.work.append(Job(message.id, name, claim.started_at))
                        else:
                            holder.more_work += 1
