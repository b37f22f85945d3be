"""`checkerq quota`."""

from typing import Any

import click

from checkerq.cli import hints
from checkerq.cli.amounts import in_units
from checkerq.cli.output import json_option, print_json, say, table
from checkerq.cli.pairs import parse_pairs
from checkerq.cli.remote import Remote, segment, with_server
from checkerq.config.settings import UNLIMITED
from checkerq.units import BYTES


@click.group()
def quota() -> None:
    """Limit what a project may use."""


@quota.command()
@click.argument("name", metavar="PROJECT")
@json_option
@with_server
def show(server: Remote, name: str, as_json: bool) -> None:
    """Show a project's quotas and what it uses."""
    found = server.call("GET", _path(name))
    hints.about_project(server, name)
    if as_json:
        print_json(found)
        return
    rows = [
        {
            "quota": what,
            "limit": "unlimited" if limit == UNLIMITED else limit,
            "used": found["used"].get(what),
            "from": "override" if what in found["overrides"] else "default",
        }
        for what, limit in found["limits"].items()
    ]
    table(rows, ["quota", "limit", "used", "from"], as_json=False)


@quota.command("set")
@click.argument("name", metavar="PROJECT")
@click.argument("changes", metavar="QUOTA=LIMIT...", nargs=-1, required=True, callback=parse_pairs)
@with_server
def set_quota(server: Remote, name: str, changes: dict[str, Any]) -> None:
    """Override quotas, as in messages=5000 bytes=2G. -1 is unlimited, and null is the default."""
    hints.about_project(server, name)
    server.call("PATCH", _path(name), in_units(changes, {"bytes": BYTES}))
    say(f"Changed the quotas of {name}.")


@quota.command()
@click.argument("name", metavar="PROJECT")
@with_server
def reset(server: Remote, name: str) -> None:
    """Return a project to the defaults."""
    server.call("DELETE", _path(name))
    say(f"{name} has the default quotas.")


def _path(project: str) -> str:
    return f"/admin/v1/quota/{segment(project)}"
