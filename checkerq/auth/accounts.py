"""Built-in accounts, kept in the catalogue."""

import re
from collections.abc import AsyncIterator, Callable, Sequence
from typing import Any

from msgspec.structs import replace

from checkerq.auth import hashing
from checkerq.auth.principal import Principal, Role, check_project
from checkerq.cache import Cache
from checkerq.clock import Clock
from checkerq.core.names import check_pattern
from checkerq.errors import Conflict, Invalid, NotFound, quoted
from checkerq.model import Entry, Record, canonical_owner
from checkerq.storage import Catalogue, EntryKind
from checkerq.threads import Threads

CACHED_FOR = 2.0
"""Seconds for which an account is cached. A removal reaches every server within this time."""
PASSWORD_LENGTHS = range(8, 1025)

_OWNER = re.compile("[^\ud800-\udfff]{1,256}")
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._@-]{0,63}")
_hashing = Threads("new-password", 2, 1)


class Account(Record, frozen=True):
    name: str
    principal: Principal
    key_hash: str
    password_hash: str | None
    created_at: float

    def describe(self) -> dict[str, object]:
        return {
            "name": self.name,
            "project": self.principal.project,
            "roles": sorted(self.principal.roles),
            "queues": list(self.principal.queues),
            **({"owner": self.principal.owner} if self.principal.owner else {}),
            "password": self.password_hash is not None,
            "created": int(self.created_at),
        }

    def for_audit(self) -> dict[str, Any]:
        """It leaves out the owner, whose name must not outlive an erasure."""
        return {k: v for k, v in self.describe().items() if k not in ("owner", "created") and v}


class _Accounts(EntryKind[Account]):
    def entry(self, key: str, record: Account) -> Entry:
        return replace(super().entry(key, record), alias=record.key_hash)


_ACCOUNTS = _Accounts("account", Account)


class Accounts:
    def __init__(self, catalogue: Catalogue, clock: Clock) -> None:
        self._catalogue, self._clock = catalogue, clock
        self._named = Cache(self._read_named, clock, CACHED_FOR, stale_in_outage=True)
        self._keyed = Cache(self._read_keyed, clock, CACHED_FOR, stale_in_outage=True)

    async def named(self, name: str) -> Account | None:
        return await self._named.get(name) if _NAME.fullmatch(name) else None

    async def with_key(self, key: str) -> Account | None:
        return await self._keyed.get(hashing.hash_key(key))

    async def page(self, after: str, limit: int) -> list[Account]:
        found = await self._catalogue.page(_ACCOUNTS.name, "", after, limit)
        return [_ACCOUNTS.read(entry) for entry in found]

    async def every(self) -> AsyncIterator[Account]:
        async for entries in self._catalogue.scan(_ACCOUNTS.name, ""):
            for entry in entries:
                yield _ACCOUNTS.read(entry)

    async def find(self, name: str) -> Account | None:
        """Unlike `named`, this never answers from the cache."""
        return await self._read_named(name) if _NAME.fullmatch(name) else None

    async def stored(self, name: str) -> Account:
        if (account := await self.find(name)) is None:
            raise NotFound(f"There is no account {quoted(name)}.")
        return account

    async def add(
        self,
        name: str,
        project: str,
        roles: Sequence[str],
        queues: Sequence[str] = (),
        password: str | None = None,
        owner: str | None = None,
        *,
        password_hash: str | None = None,
    ) -> tuple[Account, str]:
        """Returns the account and its key, which cannot be read again.

        `password_hash` is for an imported password, which need not meet the rules for new ones.
        """
        check_account_name(name)
        if queues and Role.ADMIN in roles:
            raise Invalid("An admin has the whole server, and cannot be confined to queues.")
        if owner is not None and not _OWNER.fullmatch(owner):
            raise Invalid(f"owner must be 1 to 256 characters of text, not {quoted(owner)}.")
        if owner is not None and set(roles) != {Role.PRODUCER}:
            raise Invalid("An owner's account must have the role producer, and no other.")
        patterns, owner = tuple(map(check_pattern, queues)), owner and canonical_owner(owner)
        principal = Principal(
            check_project(project, "project"), frozenset(roles), name, patterns, owner
        )
        key, password_hash = hashing.new_key(), password_hash or await _hashed(password)
        account = Account(name, principal, hashing.hash_key(key), password_hash, self._clock())

        def create(old: Account | None) -> Account:
            if old is not None:
                raise Conflict(f"The account {quoted(name)} exists. Rotate it, or remove it first.")
            return account

        await _ACCOUNTS.edit(self._catalogue, name, create)
        self._named.forget(name)
        return account, key

    async def rotate(self, name: str, password: str | None = None) -> tuple[Account, str]:
        """Replace all of the account's secrets. Given no password, it has none afterwards."""
        key, password_hash = hashing.new_key(), await _hashed(password)
        secrets = {"key_hash": hashing.hash_key(key), "password_hash": password_hash}
        old = await self._replace(name, lambda account: replace(account, **secrets))
        return replace(old, **secrets), key

    async def remove(self, name: str) -> None:
        """Remove only the account. `AccountRemoval` also ends what it has set up."""
        await self._replace(name, lambda _: None)

    async def restore(self, account: Account) -> None:
        await _ACCOUNTS.edit(self._catalogue, account.name, lambda old: old or account)
        self._named.forget(account.name)
        self._keyed.forget(account.key_hash)

    async def _replace(self, name: str, edit: Callable[[Account], Account | None]) -> Account:
        old = await self.stored(name)
        await _ACCOUNTS.edit(self._catalogue, name, lambda found: edit(found) if found else None)
        self._named.forget(name)
        self._keyed.forget(old.key_hash)
        return old

    async def _read_named(self, name: str) -> Account | None:
        return await _ACCOUNTS.get(self._catalogue, name)

    async def _read_keyed(self, key_hash: str) -> Account | None:
        found = await self._catalogue.by_alias(_ACCOUNTS.name, key_hash)
        return _ACCOUNTS.read(found[0]) if found else None


def check_account_name(name: str) -> str:
    if not _NAME.fullmatch(name):
        raise Invalid(
            "name must be 1 to 64 ASCII letters, digits and . _ @ -, starting with a letter "
            f"or a digit, not {quoted(name)}."
        )
    return name


async def _hashed(password: str | None) -> str | None:
    if password is None:
        return None
    if len(password) not in PASSWORD_LENGTHS or not password.isprintable():
        shortest, longest = PASSWORD_LENGTHS[0], PASSWORD_LENGTHS[-1]
        raise Invalid(f"password must be {shortest} to {longest} printable characters.")
    return await _hashing.run(hashing.hash_password, password)
