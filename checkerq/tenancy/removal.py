"""Removes a project and everything that it has, from the catalogue and from every pool.

Each step removes a slice of whatever is left, so it can be cut short anywhere. It ends when it
finds nothing, at a time when every server has stopped serving the project.
"""

import asyncio
from contextlib import suppress
from functools import partial
from typing import Any

from msgspec.structs import replace

from checkerq.auth.accounts import Account, Accounts
from checkerq.auth.principal import Role
from checkerq.auth.removal import AccountRemoval
from checkerq.core import Core
from checkerq.core.tasks import SETTLING_SECONDS, Task, TaskRunner
from checkerq.errors import Conflict, NotFound, quoted
from checkerq.model import QueueKey
from checkerq.storage import Location
from checkerq.tenancy.suspension import Suspension

ACTION = "project.remove"
"""The only action of a removed project that the audit trail keeps."""
_ACCOUNTS_AT_ONCE, _QUEUES_AT_ONCE, _PURGES_AT_ONCE = 100, 50, 8


class Removal(Task, frozen=True, kw_only=True):
    requested_at: float
    doomed: tuple[str, ...] = ()
    """The next queues to go."""
    copies: tuple[Location, ...] = ()
    """Where their contents are. This is saved before the catalogue forgets it."""
    emptied_at: float | None = None
    """When it last found nothing left."""
    vacating: bool = False
    """Whether only the project's own entry is left."""


class Removals(TaskRunner[Removal]):
    def __init__(
        self,
        core: Core,
        accounts: Accounts,
        account_removal: AccountRemoval,
        suspension: Suspension,
    ) -> None:
        super().__init__(core, "project-removal", Removal)
        self._accounts, self._directory = accounts, core.store.directory
        self._slices = (
            self._remove_accounts,
            core.subscriptions.erase_slice,
            self.catalogue.erase_project_slice,
            partial(core.audit.erase_slice, spared_action=ACTION),
        )
        holders = (
            account_removal,
            suspension,
            core.subscriptions,
            core.queues,
            core.quotas,
            core.tally,
        )
        self._last = [holder.forget_project for holder in holders]

    async def request(self, name: str) -> None:
        """Asking again while it is under way changes nothing."""
        for account in await self._accounts_of(name):
            if Role.ADMIN in account.principal.roles:
                raise Conflict(
                    f"The admin account {quoted(account.name)} belongs to this project. Make an "
                    "admin in another project, and remove this one first.",
                    code="has_admin",
                )
        new = Removal(project=name, requested_at=self.clock(), due_at=self.clock())
        await self.kind.edit(
            self.catalogue, name, lambda old: old if old and not old.vacating else new
        )
        await self._close(name, new.requested_at)

    async def report(self, name: str) -> dict[str, Any]:
        task = await self.kind.get(self.catalogue, name)
        if task is None and not (await self.core.projects.read(name)).vacated_at:
            raise NotFound(f"The project {quoted(name)} is not being removed.")
        return {
            "project": name,
            "done": task is None,
            "queues": await self._directory.count(name) if task else 0,
            "error": (task and task.error) or None,
        }

    async def stalled(self) -> list[Removal]:
        pages = self.catalogue.scan(self.kind.name, "")
        return [t async for page in pages for t in map(self.kind.read, page) if t.error]

    async def step(self, task: Removal) -> Removal | None:
        name, now = task.project, self.clock()
        if task.vacating:
            # After a crash here, a new project may have the name already.
            if (await self.core.projects.read(name)).removing:
                await self.core.projects.vacate(name)
            return None
        await self._close(name, task.requested_at)
        if task.doomed or task.copies:
            return await self._delete_queues(task)
        for erase_slice in self._slices:
            if await erase_slice(name):
                return replace(task, emptied_at=None)
        if page := await self._directory.page(name, "", _QUEUES_AT_ONCE):
            doomed, copies = [p.key.name for p in page], [s for p in page for s in p.spots]
            return replace(task, doomed=tuple(doomed), copies=tuple(copies), emptied_at=None)
        if task.emptied_at is None:
            return replace(task, emptied_at=now, due_at=now + SETTLING_SECONDS)
        for forget in self._last:
            await forget(name)
        return replace(task, vacating=True)

    async def _close(self, name: str, requested_at: float) -> None:
        project = await self.core.projects.read(name)
        if not project.removing and project.vacated_at <= requested_at:
            await self.core.projects.edit(name, lambda old: replace(old, removing=True))

    async def _delete_queues(self, task: Removal) -> Removal:
        if task.doomed:
            keys = (QueueKey(task.project, name) for name in task.doomed)
            deleting = map(self.core.queues.delete, keys)
            for failure in await asyncio.gather(*deleting, return_exceptions=True):
                if failure is not None:
                    raise failure
            return replace(task, doomed=())
        # Each is one slice, and they go one after another so that other projects get their turns.
        copies = list(task.copies)
        for _ in range(_PURGES_AT_ONCE):
            if copies and not await self._directory.purge(copies[-1]):
                copies.pop()
        return replace(task, copies=tuple(copies))

    async def _accounts_of(self, name: str) -> list[Account]:
        return [a async for a in self._accounts.every() if a.principal.project == name]

    async def _remove_accounts(self, name: str) -> bool:
        async def remove(account: Account) -> None:
            with suppress(NotFound):
                await self._accounts.remove(account.name)

        found = [a for a in await self._accounts_of(name) if Role.ADMIN not in a.principal.roles]
        await asyncio.gather(*map(remove, found[:_ACCOUNTS_AT_ONCE]))
        return bool(found)
