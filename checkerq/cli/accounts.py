"""`checkerq account`: on a store directly, or through a server."""

import asyncio
import getpass
import os
import sys
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, TypeVar

import click
from click.core import ParameterSource

from checkerq.auth.accounts import Account, Accounts
from checkerq.auth.principal import Role
from checkerq.auth.removal import AccountRemoval
from checkerq.cli.local import configure, existing_store, opened, store_options
from checkerq.cli.output import confirm, json_option, say, table, warn, yes_option
from checkerq.cli.remote import Remote, segment, server_options
from checkerq.config import Config
from checkerq.config.loading import decode_text
from checkerq.core.audit import AuditTrail
from checkerq.core.quotas import Quotas
from checkerq.core.subscriptions import Subscriptions
from checkerq.errors import Invalid, Unavailable
from checkerq.storage import Store

T = TypeVar("T")

_PATH = "/admin/v1/account"
_STORE_FLAGS = ("data", "store", "config")
_password_option = click.option(
    "--password-stdin", is_flag=True, help="Also set a password, read from standard input."
)


@click.group()
def account() -> None:
    """Manage built-in accounts.

    With --url, a key or CHECKERQ_URL these go through a server. Otherwise, and with --data,
    --store or --config, they work on the store directly, which is how the first admin is made.
    """


@account.command()
@click.argument("name")
@click.option("--project", required=True)
@click.option("--role", "roles", type=click.Choice([*map(str, Role)]), multiple=True)
@click.option("--owner", help="It submits only as this owner, and sees only that owner's work.")
@click.option("--queue", "queues", metavar="GLOB", multiple=True, help="Confine it to these names.")
@_password_option
@store_options
@server_options
def add(
    name: str,
    project: str,
    roles: tuple[str, ...],
    owner: str | None,
    queues: tuple[str, ...],
    password_stdin: bool,
    **where: Any,
) -> None:
    """Add an account and print its key, which is shown only this once.

    It needs a --role, unless it has an --owner: then its role is producer.
    """
    if not roles and owner is None:
        raise click.UsageError("Give --role, or --owner for a learner's account.")
    roles = roles or (Role.PRODUCER,)
    given: dict[str, Any] = {"name": name, "project": project, "queues": queues}
    given |= {"roles": sorted(set(roles)), "password": _password() if password_stdin else None}
    given |= {} if owner is None else {"owner": owner}
    if server := _server(where):
        key = server.call("POST", _PATH, given)["key"]
    else:
        added, key = _directly(where, lambda accounts: accounts.add(**given), may_be_new=True)
        _record(where, "account.add", added)
    _show_key(f"Added {name}.", key)


@account.command("list")
@json_option
@store_options
@server_options
def list_accounts(as_json: bool, **where: Any) -> None:
    """List the accounts."""
    if server := _server(where):
        rows = server.listing(_PATH, "accounts")
    else:
        rows = list(map(Account.describe, _directly(where, lambda a: a.page("", 1_000_000))))
    table(rows, ["name", "project", "roles", "queues", "password", "owner"], as_json)


@account.command()
@click.argument("name")
@_password_option
@store_options
@server_options
def rotate(name: str, password_stdin: bool, **where: Any) -> None:
    """Print a new key. The old key, password, logins and signed URLs stop working."""
    password = _password() if password_stdin else None
    if server := _server(where):
        key = server.call("POST", f"{_PATH}/{segment(name)}/rotate", {"password": password})["key"]
    else:
        rotated, key = _directly(where, lambda accounts: accounts.rotate(name, password))
        _record(where, "account.rotate", rotated)
    _show_key(f"Rotated {name}{'' if password else ', which now has no password'}.", key)


@account.command()
@click.argument("name")
@click.option("--hand-to", metavar="ACCOUNT", help="Keep its subscriptions, as this account's.")
@click.option("--dry-run", is_flag=True, help="Only list what would end.")
@yes_option
@store_options
@server_options
def remove(name: str, hand_to: str | None, dry_run: bool, yes: bool, **where: Any) -> None:
    """Remove an account, and end its subscriptions, leases and signed URLs.

    It lists them first. At a terminal, it asks before it ends a subscription or a lease.
    """
    server, path = _server(where), f"{_PATH}/{segment(name)}"
    if hand_to == "":
        raise click.UsageError("--hand-to must name an account.")
    found = server.call("GET", path) if server else _removing(where, lambda r: r.preview(name))
    _list_endings(found, hand_to)
    if dry_run:
        return
    if (found["subscriptions"] or found["leases"]) and sys.stdin.isatty():
        confirm(f"Remove {name}?", yes)
    if server:
        server.call("DELETE", path, **({"hand_to": hand_to} if hand_to else {}))
    else:
        removed = _directly(where, lambda accounts: accounts.stored(name))
        # Whoever can open the store can also add an admin, so nobody is locked out.
        _removing(where, lambda removal: removal.remove(name, hand_to, keep_an_admin=False))
        _record(where, "account.remove", removed, **({"hand_to": hand_to} if hand_to else {}))
        if Role.ADMIN in found["roles"] and not _removing(where, AccountRemoval.has_admin):
            warn("No admin account is left. Make one with `checkerq account add`.")
    say(f"Removed {name}.")


def _list_endings(found: dict[str, Any], heir: str | None) -> None:
    columns = ["project", "queue", "style", "endpoint", "id"]
    if found["subscriptions"]:
        say(f"These subscriptions {f'pass to {heir}' if heir else 'end'}:")
        table(found["subscriptions"], columns, as_json=False)
    if found["leases"]:
        say(f"Its leases and claims are handed back: {found['leases']}.")
    if found["unattributed"]:
        say("These subscriptions stay, because the account that made them was not recorded:")
        table(found["unattributed"], columns, as_json=False)
    if {Role.ADMIN, Role.MEMBER} & set(found["roles"]):
        say(
            "The URLs that it signed end, unless release 0.1.0 signed them. To end those, and to "
            "change the webhook key that it could read, POST /checker/v1/project/signing-key."
        )


def _server(where: dict[str, Any]) -> Remote | None:
    source = click.get_current_context().get_parameter_source
    if any(source(flag) is ParameterSource.COMMANDLINE for flag in _STORE_FLAGS):
        if source("url") is ParameterSource.COMMANDLINE:
            raise click.UsageError("Give either --url or a store, and not both.")
        return None
    remote = source("url") is not ParameterSource.DEFAULT or where["key"]
    return Remote(where["url"], where["key"]) if remote else None


def _directly(
    where: dict[str, Any], work: Callable[[Accounts], Awaitable[T]], *, may_be_new: bool = False
) -> T:
    return _on_store(where, lambda store, _: work(Accounts(store.catalogue, time.time)), may_be_new)


def _removing(where: dict[str, Any], work: Callable[[AccountRemoval], Awaitable[T]]) -> T:
    def run(store: Store, settings: Config) -> Awaitable[T]:
        quotas, known = (
            Quotas(store, settings.quotas, time.time),
            Accounts(store.catalogue, time.time),
        )
        subscriptions = Subscriptions(store.catalogue, quotas, settings, time.time)
        return work(AccountRemoval(store, known, subscriptions, time.time))

    return _on_store(where, run, may_be_new=False)


def _record(where: dict[str, Any], action: str, changed: Account, **more: str) -> None:
    """A change that no server has seen goes into the audit trail under the local user's name."""
    details = changed.for_audit() | more
    try:
        user = getpass.getuser()
    except (KeyError, OSError):
        user = str(os.getuid())

    async def record(store: Store, settings: Config) -> None:
        trail = AuditTrail(store.catalogue, settings.audit_retention, time.time)
        await trail.record(action, details.pop("project"), f"local:{user}", "", details)

    # An error here must not keep a new key from being shown.
    with suppress(Unavailable):
        _on_store(where, record, may_be_new=False)


def _on_store(
    where: dict[str, Any], work: Callable[[Store, Config], Awaitable[T]], may_be_new: bool
) -> T:
    settings = configure({flag: where[flag] for flag in _STORE_FLAGS})

    async def run() -> T:
        async with opened(settings.store_uri if may_be_new else existing_store(settings)) as store:
            return await work(store, settings)

    return asyncio.run(run())


def _password() -> str:
    if sys.stdin.isatty():
        return str(click.prompt("Password", hide_input=True, confirmation_prompt=True, err=True))
    try:
        return decode_text(sys.stdin.buffer.read()).rstrip("\n")
    except UnicodeDecodeError:
        raise Invalid("The password must be UTF-8 text.") from None


def _show_key(done: str, key: str) -> None:
    # The key alone goes to standard output, so that a script can capture it.
    click.echo(f"{done} This key is not shown again:", err=True)
    say(key)
