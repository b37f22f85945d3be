"""Turns XQueue's users into accounts that log in with the same name and password."""

from collections.abc import Mapping, Sequence
from functools import partial

from checkerq.auth import hashing
from checkerq.auth.accounts import Accounts, check_account_name
from checkerq.auth.principal import Role
from checkerq.errors import Conflict, Invalid
from checkerq.importing.item import Item
from checkerq.importing.receipts import digest
from checkerq.importing.xqueue_database import User

_ROLES = (Role.PRODUCER, Role.CHECKER)
"""XQueue lets every user submit and grade."""


class Users:
    def __init__(self, accounts: Accounts, project: str, *, dry_run: bool) -> None:
        self._accounts, self._project, self._dry_run = accounts, project, dry_run

    def items(self, stored: Sequence[User], configured: Mapping[str, str | int]) -> list[Item]:
        hashes = {user.username: user.password for user in stored}
        disabled = {user.username for user in stored if not user.is_active}
        return [
            Item(
                f"User {name}",
                digest("user", name),
                partial(self._bring, name, hashes.get(name, ""), configured.get(name)),
            )
            for name in dict.fromkeys([*hashes, *configured])
            if name not in disabled
        ]

    async def _bring(self, name: str, stored_hash: str, password: str | int | None) -> bool:
        if existing := await self._accounts.named(check_account_name(name)):
            if (other := existing.principal.project) != self._project:
                raise Conflict(f"An account of this name exists in the project {other}.")
            return False
        # The database comes first, because it holds the password that works today.
        if hashing.is_django_hash(stored_hash):
            password_hash = stored_hash
        elif password not in (None, ""):
            password_hash = hashing.hash_password(str(password))
        else:
            raise Invalid(
                "Its password is not in USERS, and is not stored as PBKDF2. Use `account add`."
            )
        if not self._dry_run:
            await self._accounts.add(name, self._project, _ROLES, password_hash=password_hash)
        return True
