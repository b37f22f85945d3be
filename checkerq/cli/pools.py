"""`checkerq pool`."""

from collections.abc import Iterator
from typing import Any, TypedDict

import click

from checkerq.cli.output import json_option, say, show_progress, table
from checkerq.cli.pairs import pairs_option
from checkerq.cli.remote import Remote, segment, with_server
from checkerq.errors import Error

_WEIGHT = "Its share of new queues. With 0 it takes none."
_options = pairs_option("--option", "options", "An option for the driver.")


class _DrainState(TypedDict):
    queues: int
    moving: int
    error: str | None


@click.group()
def pool() -> None:
    """Register, weight and drain the databases that hold queues."""


@pool.command()
@click.argument("name")
@click.argument("uri")
@click.option("--weight", type=int, default=100, show_default=True, help=_WEIGHT)
@_options
@with_server
def add(server: Remote, name: str, uri: str, weight: int, options: dict[str, Any]) -> None:
    """Register the database at URI as a pool, in place of any of that name."""
    server.call("PUT", _path(name), {"uri": uri, "weight": weight, "options": options})
    say(f"Added the pool {name}.")
    for warning in server.call("GET", _path(name), detailed=True)["warnings"]:
        say(f"Warning: {warning}")


@pool.command("list")
@json_option
@with_server
def list_pools(server: Remote, as_json: bool) -> None:
    """List the registered pools."""
    pools = server.listing("/v1.1/pools", "pools", detailed=True)
    for found in pools:
        found["queues"] = server.call("GET", _drain(found["name"]))["queues"]
    table(pools, ["name", "weight", "queues", "uri"], as_json)


@pool.command("set")
@click.argument("name")
@click.option("--uri", help="A new address of the same database.")
@click.option("--weight", type=int, help=_WEIGHT)
@_options
@with_server
def set_pool(
    server: Remote, name: str, uri: str | None, weight: int | None, options: dict[str, Any]
) -> None:
    """Change a pool. What is not given stays as it is."""
    if options:
        options = server.call("GET", _path(name), detailed=True)["options"] | options
    server.call("PATCH", _path(name), {"uri": uri, "weight": weight, "options": options or None})
    say(f"Changed the pool {name}.")


@pool.command()
@click.argument("name")
@click.option("--force", is_flag=True, help="Forget its queues too. For a pool that is lost.")
@with_server
def remove(server: Remote, name: str, force: bool) -> None:
    """Remove an empty pool."""
    server.call("GET", _path(name))
    server.call("DELETE", _path(name), force=force)
    say(f"Removed the pool {name}.")


@pool.command()
@click.argument("name")
@click.option("--to", metavar="POOL", help="Move them all there, rather than by weight.")
@with_server
def drain(server: Remote, name: str, to: str | None) -> None:
    """Set a pool's weight to 0 and move its queues away, while clients keep working."""
    total = server.call_with_retries("POST", _drain(name), {"to": to}, _DrainState)["queues"]

    def steps() -> Iterator[tuple[int, int]]:
        for left in server.watch(_drain(name), _DrainState):
            yield max(0, total - left["queues"]), total
            if not left["queues"]:
                return
            if not left["moving"]:
                cause = left["error"] or "New ones arrived; give another pool a weight."
                raise Error(f"{left['queues']} of the queues are still on {name}. {cause}")

    show_progress(f"Draining {name}", steps())
    say(f"The pool {name} is empty.")


def _path(name: str) -> str:
    return f"/v1.1/pools/{segment(name)}"


def _drain(name: str) -> str:
    return f"/admin/v1/pool/{segment(name)}/drain"
