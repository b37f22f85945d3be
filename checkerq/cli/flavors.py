"""`checkerq flavor`."""

from typing import Any

import click

from checkerq.cli.output import json_option, say, table
from checkerq.cli.pairs import pairs_option
from checkerq.cli.remote import Remote, segment, with_server

_capabilities = pairs_option("--capability", "capabilities", "What users may expect of it.")


@click.group()
def flavor() -> None:
    """Name pools for tenants, who choose with _flavor in a queue's metadata."""


@flavor.command()
@click.argument("name")
@click.argument("pools", metavar="POOL...", nargs=-1, required=True)
@_capabilities
@with_server
def add(server: Remote, name: str, pools: tuple[str, ...], capabilities: dict[str, Any]) -> None:
    """Add a flavor whose queues go to these pools, in place of any of that name."""
    server.call("PUT", _path(name), {"pool_list": pools, "capabilities": capabilities})
    say(f"Added the flavor {name}.")


@flavor.command("list")
@json_option
@with_server
def list_flavors(server: Remote, as_json: bool) -> None:
    """List the flavors."""
    flavors = server.listing("/v1.1/flavors", "flavors", detailed=True)
    table(flavors, ["name", "pool_list", "capabilities"], as_json)


@flavor.command("set")
@click.argument("name")
@click.option("--pool", "pools", metavar="POOL", multiple=True, help="Where its new queues go.")
@_capabilities
@with_server
def set_flavor(
    server: Remote, name: str, pools: tuple[str, ...], capabilities: dict[str, Any]
) -> None:
    """Change a flavor. Its queues stay where they are."""
    if capabilities:
        old = server.call("GET", _path(name), detailed=True)["capabilities"]
        # Zaqar's clients may have stored a list of names.
        kept = old if isinstance(old, dict) else dict.fromkeys(map(str, old), True)
        capabilities = kept | capabilities
    changes = {"pool_list": pools or None, "capabilities": capabilities or None}
    server.call("PATCH", _path(name), changes)
    say(f"Changed the flavor {name}.")


@flavor.command()
@click.argument("name")
@with_server
def remove(server: Remote, name: str) -> None:
    """Remove a flavor. Its queues stay where they are."""
    server.call("GET", _path(name))
    server.call("DELETE", _path(name))
    say(f"Removed the flavor {name}.")


def _path(name: str) -> str:
    return f"/v1.1/flavors/{segment(name)}"
