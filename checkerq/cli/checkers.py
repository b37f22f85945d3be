"""`checkerq checker`."""

from typing import Any
from urllib.parse import parse_qs, urlsplit

import click

from checkerq.cli import hints
from checkerq.cli.output import json_option, moment, table
from checkerq.cli.remote import Remote, with_server

_PATH = "/checker/v1/checker"
_COLUMNS = ["name", "account", "state", "jobs", "queues", "last_contact", "capabilities", "note"]


@click.group()
def checker() -> None:
    """See the checkers."""


@checker.command("list")
@json_option
@with_server
def list_checkers(server: Remote, as_json: bool) -> None:
    """List the checkers that have asked for the project's work in the last hour."""
    page = server.call("GET", _PATH)
    found = page["checkers"]
    while "next" in page:
        page = server.call("GET", _PATH, marker=parse_qs(urlsplit(page["next"]).query)["marker"][0])
        found += page["checkers"]
    table(found if as_json else list(map(_row, found)), _COLUMNS, as_json)
    if not found:
        hints.about_project(server)


def _row(found: dict[str, Any]) -> dict[str, Any]:
    jobs = len(found["work"]) + found.get("more_work", 0)
    state = "unhealthy" if "unhealthy" in found else "busy" if jobs else "idle"
    return found | {
        "account": found["account"] or None,
        "state": state if found["present"] else "absent",
        "jobs": jobs,
        "last_contact": moment(found["last_contact"]),
        "capabilities": found["capabilities"] or None,
        "note": found.get("unhealthy"),
    }
