"""Long tasks that are stored in the catalogue, and carried out in steps by any server."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Generic, TypeVar

from msgspec.structs import replace

from checkerq import turns
from checkerq.core import Core
from checkerq.core.service import Service
from checkerq.errors import Error, quoted
from checkerq.model import Entry, Record
from checkerq.storage import EntryKind

log = logging.getLogger(__name__)

SETTLING_SECONDS = 6.0
"""By then every server has seen a change, and what began before it has been written."""
HOLD_SECONDS = 10.0
RETRY_AFTER = 5.0
_AT_ONCE = 8


class Task(Record, frozen=True, kw_only=True):
    project: str
    due_at: float = 0.0
    """When its next step may start."""
    error: str = ""
    """Why its last step failed, if it did."""


T = TypeVar("T", bound=Task)


class _Tasks(EntryKind[T]):
    def entry(self, key: str, record: T) -> Entry:
        return replace(super().entry(key, record), due_at=record.due_at)


class TaskRunner(Service, ABC, Generic[T]):
    """Runs the tasks of one kind. They take turns, and each step is saved before the next."""

    def __init__(self, core: Core, kind: str, record: type[T]) -> None:
        super().__init__(core.clock, {f"Looking for {kind} tasks": self.run_once})
        self.core, self.catalogue, self.kind = core, core.store.catalogue, _Tasks(kind, record)

    @abstractmethod
    async def step(self, task: T) -> T | None:
        """Do a bounded amount of work, and return what is left, or None when all is done.

        A step may run again if its server dies. To rest, return a `due_at` in the future.
        """

    async def run_once(self) -> bool:
        due = await self.catalogue.due(self.kind.name, _AT_ONCE)
        for entry in due:
            self.spawn(f"A {self.kind.name} task", partial(self._advance, entry.key), entry.key)
        await self.join()
        return bool(due)

    async def _advance(self, key: str) -> None:
        async def change(edit: Callable[[T], T]) -> T | None:
            return await self.kind.edit(self.catalogue, key, lambda old: old and edit(old))

        def mark(task: T, until: float) -> T:
            return replace(task, due_at=until)

        held = await self.hold(change, attrgetter("due_at"), mark, HOLD_SECONDS)
        if held is None:
            return
        turns.project.set(held.project)
        try:
            left = await self.step(replace(held, due_at=self.clock(), error=""))
        except Error as error:
            if not held.error:
                name, cause = quoted(held.project), error.for_operator
                log.warning("The %s task of %s is waiting: %s", self.kind.name, name, cause)
            left = replace(held, due_at=self.clock() + RETRY_AFTER, error=str(error))
        # If it has been started again or taken over meanwhile, that stands.
        await self.kind.edit(self.catalogue, key, lambda stored: left if stored == held else stored)
