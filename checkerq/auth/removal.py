"""Removes an account, with the subscriptions that it made and the leases that it holds."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import Any

from msgspec.structs import replace

from checkerq.auth import access, accounts
from checkerq.auth.accounts import Account, Accounts
from checkerq.auth.principal import SIGNED_URL, Role
from checkerq.clock import Clock
from checkerq.core.subscriptions import Subscription, Subscriptions
from checkerq.errors import Conflict, Invalid, Unavailable, quoted
from checkerq.grading.push import PUSH_HOLDER
from checkerq.model import Entry, Listing, Message, QueueKey, Record, Status
from checkerq.storage import EntryKind, Store, lifecycle

SECOND_PASS_AFTER = 5 * accounts.CACHED_FOR
"""By this time every server has stopped accepting the account."""
_RETRY_AFTER = 60
_PAGE = 50
_NOTE = "The checker's account was removed."


class _Removal(Record, frozen=True):
    account: Account
    heir: str | None
    due_at: float


class _Removals(EntryKind[_Removal]):
    def entry(self, key: str, record: _Removal) -> Entry:
        return replace(super().entry(key, record), due_at=record.due_at)


_REMOVALS = _Removals("account-removal", _Removal)


class AccountRemoval:
    """A removal is recorded first, and any server goes through it a second time later.

    That catches what the account did while it was still cached, and what a crash left undone.
    """

    def __init__(
        self, store: Store, known: Accounts, subscriptions: Subscriptions, clock: Clock
    ) -> None:
        self._store, self._accounts = store, known
        self._subscriptions, self._clock = subscriptions, clock

    async def preview(self, name: str) -> dict[str, Any]:
        """The account, and what would end with it."""
        account, leases = await self._accounts.stored(name), 0
        every = await self._subscriptions_in_reach(account)
        async for key in self._queues_in_reach(account):
            with suppress(Unavailable):
                leases += len(await self._held(key, _holders(account, None)))
        return account.describe() | {
            "subscriptions": [_describe(s) for s in every if s.account in _names(account)],
            "unattributed": [_describe(s) for s in every if s.account in ("", SIGNED_URL)],
            "leases": leases,
        }

    async def remove(self, name: str, heir: str | None = None, *, keep_an_admin: bool) -> None:
        """`heir` is the account that takes over its subscriptions."""
        account = await self._accounts.stored(name)
        keep_an_admin = keep_an_admin and Role.ADMIN in account.principal.roles
        if keep_an_admin and not await self.has_admin(besides=name):
            raise _last_admin(name)
        if heir is not None:
            await self._check_heir(account, await self._accounts.stored(heir))
        removal = _Removal(account, heir, self._clock() + SECOND_PASS_AFTER)
        await _REMOVALS.edit(self._store.catalogue, account.key_hash, lambda _: removal)
        await self._accounts.remove(name)
        if keep_an_admin and not await self.has_admin(besides=name):
            # Two admins have removed each other at the same moment.
            await self._accounts.restore(account)
            raise _last_admin(name)
        with suppress(Unavailable):
            await self._clear_up(removal)

    async def sweep(self) -> bool:
        """Make the second pass. One that meets an outage is made again later."""
        catalogue = self._store.catalogue
        if not (due := await catalogue.due(_REMOVALS.name, 1)):
            return False
        later = replace(_REMOVALS.read(due[0]), due_at=self._clock() + _RETRY_AFTER)
        await _REMOVALS.edit(catalogue, due[0].key, lambda old: old and later)
        if await self._clear_up(later):
            await _REMOVALS.edit(catalogue, due[0].key, lambda _: None)
        return True

    async def forget_project(self, project: str) -> None:
        """Drop the second passes of a removed project's accounts. Nothing is left to clear up."""
        async for entries in self._store.catalogue.scan(_REMOVALS.name, ""):
            for entry in entries:
                who = _REMOVALS.read(entry).account.principal
                if who.project == project and Role.ADMIN not in who.roles:
                    await self._store.catalogue.remove(entry.kind, entry.key)

    async def has_admin(self, besides: str = "") -> bool:
        async for account in self._accounts.every():
            if Role.ADMIN in account.principal.roles and account.name != besides:
                return True
        return False

    async def _check_heir(self, account: Account, heir: Account) -> None:
        who = heir.principal
        if heir.name == account.name:
            raise Invalid("The subscriptions must be handed to another account.")
        for subscription in await self._subscriptions_in_reach(account):
            key = subscription.key
            reached = Role.ADMIN in who.roles or (
                who.project == key.project and who.reaches(key.name)
            )
            may = reached and access.allows(who, "subscription.create")
            if subscription.account in _names(account) and not may:
                raise Invalid(
                    f"{quoted(heir.name)} may not subscribe to the queue {quoted(key.name)} of "
                    f"the project {quoted(key.project)}, so it cannot take over."
                )

    async def _clear_up(self, removal: _Removal) -> bool:
        """Returns False if a queue could not be reached."""
        account, complete = removal.account, True
        # The name may be in use again. What the new account has made must stay.
        successor = await self._accounts.find(account.name)
        before = successor.created_at if successor else lifecycle.FAR_FUTURE
        heir = removal.heir and await self._accounts.find(removal.heir)

        def ends(subscription: Subscription) -> bool:
            return subscription.account in _names(account) and subscription.created_at < before

        def end(stored: Subscription) -> Subscription | None:
            if not ends(stored):
                return stored
            return replace(stored, account=heir.name) if heir else None

        for subscription in filter(ends, await self._subscriptions_in_reach(account)):
            await self._subscriptions.edit(subscription, end)
        async for key in self._queues_in_reach(account):
            try:
                await self._release(key, _holders(account, removal.heir), before)
            except Unavailable:
                complete = False
        return complete

    async def _release(self, key: QueueKey, holders: set[str], before: float) -> None:
        def release(message: Message, now: float) -> Message:
            claim = message.live_claim
            ends = claim and claim.holder in holders and claim.started_at < before
            return lifecycle.release(message, now, _NOTE) if ends else message

        held = await self._held(key, holders)
        for start in range(0, len(held), _PAGE):
            await asyncio.gather(
                *(self._store.change(key, one, release) for one in held[start : start + _PAGE])
            )

    async def _held(self, key: QueueKey, holders: set[str]) -> list[str]:
        """The ids of the messages that these have claimed."""
        found: list[str] = []
        listing = Listing(statuses=(Status.CLAIMED,), limit=_PAGE)
        while page := await self._store.list_messages(key, listing):
            found += [m.id for m in page if m.claim and m.claim.holder in holders]
            listing = replace(listing, after=page[-1].sequence)
        return found

    async def _subscriptions_in_reach(self, account: Account) -> list[Subscription]:
        who = account.principal
        if not access.allows(who, "subscription.create"):
            return []
        project = None if Role.ADMIN in who.roles else who.project
        return [s async for s in self._subscriptions.every(project) if who.reaches(s.key.name)]

    async def _queues_in_reach(self, account: Account) -> AsyncIterator[QueueKey]:
        who = account.principal
        if not access.allows(who, "claim.create"):
            return
        admin = Role.ADMIN in who.roles
        for project in await self._store.directory.projects() if admin else [who.project]:
            async for names in self._store.queue_names(project):
                for name in filter(who.reaches, names):
                    yield QueueKey(project, name)


def _names(account: Account) -> set[str]:
    """It acts under its own name, and through the URLs that it has signed."""
    return {account.name, SIGNED_URL + account.name}


def _holders(account: Account, heir: str | None) -> set[str]:
    """Jobs that are being pushed to its graders go on if the subscriptions do."""
    return _names(account) if heir else {*_names(account), PUSH_HOLDER + account.name}


def _describe(subscription: Subscription) -> dict[str, str]:
    return {
        "id": subscription.id,
        "project": subscription.key.project,
        "queue": subscription.key.name,
        "style": subscription.style,
        "endpoint": subscription.endpoint,
    }


def _last_admin(name: str) -> Conflict:
    return Conflict(
        f"{quoted(name)} is the only admin account. Add another before you remove it.",
        code="last_admin",
    )
