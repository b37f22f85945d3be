"""Turns a caller's credentials into a principal, using the configured authentication modes."""

import hmac

from checkerq.auth import hashing
from checkerq.auth.accounts import Account, Accounts
from checkerq.auth.keystone import Keystone
from checkerq.auth.passwords import Passwords
from checkerq.auth.principal import Principal
from checkerq.clock import Clock
from checkerq.config import Config
from checkerq.errors import Unauthenticated


class Authenticator:
    def __init__(self, config: Config, accounts: Accounts, clock: Clock) -> None:
        self._accounts = accounts if "accounts" in config.auth else None
        self._keystone = Keystone(config.keystone, clock) if "keystone" in config.auth else None
        self._passwords = Passwords(clock)

    async def by_token(self, token: str, method: str, path: str, address: str) -> Principal:
        # A token that looks like an account's key is never sent to Keystone.
        if token.startswith(hashing.KEY_PREFIX):
            if self._accounts and (account := await self._accounts.with_key(token)):
                return account.principal
        elif self._keystone and token.isascii() and token.isprintable():
            return await self._keystone.identify(token, method, path, address)
        raise Unauthenticated("The key or token is not valid here.")

    async def by_login(self, name: str, secret: str, address: str) -> Account:
        """`secret` is the account's key or its password."""
        if self._accounts is None:
            raise Unauthenticated("This server takes no names and passwords. Send a token.")
        account = await self._accounts.named(name)
        if account and hmac.compare_digest(hashing.hash_key(secret), account.key_hash):
            return account
        stored = account.password_hash if account else None
        if await self._passwords.check(address, name, secret, stored) and account:
            return account
        raise Unauthenticated("The name and its key or password do not match.")
