"""`checkerq audit`."""

from typing import Any

import click

from checkerq.cli import hints
from checkerq.cli.output import json_option, moment, table
from checkerq.cli.remote import Remote, with_server

_PAGE = 200


@click.command()
@click.argument("name", metavar="[PROJECT]", required=False)
@click.option("--limit", type=click.IntRange(0), default=50, help="Default 50. 0 is all.")
@json_option
@with_server
def audit(server: Remote, name: str | None, limit: int, as_json: bool) -> None:
    """List who changed, regraded, erased or deleted what, the newest first.

    Without PROJECT, it lists the records of every project and of the server itself.
    """
    query: dict[str, Any] = {"project": name} if name else {}
    found: list[dict[str, Any]] = []
    while not limit or len(found) < limit:
        wanted = min(_PAGE, limit - len(found)) if limit else _PAGE
        page = server.call("GET", "/admin/v1/audit", limit=wanted, **query)
        found += page["records"]
        if page["marker"] is None:
            break
        query["marker"] = page["marker"]
    rows = [one | {"at": moment(one["at"]), "details": one["details"] or None} for one in found]
    columns = ["at", "account", "address", "project", "action", "details"]
    table(found if as_json else rows, columns, as_json)
    if name and not found:
        hints.about_project(server, name)
