"""`checkerq project`."""

import time
from typing import Any

import click

from checkerq.cli.output import (
    confirm,
    details,
    json_option,
    moment,
    print_json,
    say,
    table,
    warn,
    yes_option,
)
from checkerq.cli.remote import Remote, segment, with_server
from checkerq.cli.times import local_and_utc
from checkerq.cli.waiting import no_wait_option, until_done
from checkerq.config.settings import UNLIMITED
from checkerq.errors import BadSetting, Error

_SIZES = ["queues", "waiting", "leased", "oldest_wait", "bytes"]
_name = click.argument("name", metavar="PROJECT")


@click.group()
def project() -> None:
    """See, suspend and remove projects."""


@project.command("list")
@click.option(
    "--month", type=click.DateTime(["%Y-%m"]), metavar="YYYY-MM", help="Default this one, in UTC."
)
@json_option
@with_server
def list_projects(server: Remote, month: Any, as_json: bool) -> None:
    """List the projects, with their work, quotas, and a month's jobs and run time.

    The JSON has every month. A large project's bytes may be a minute old.
    """
    found = server.listing("/admin/v1/project", "projects")
    wanted = time.strftime("%Y-%m", month.timetuple() if month else time.gmtime())
    columns = ["name", "state", *_SIZES, "jobs", "failed", "run_seconds", "quotas"]
    table(found if as_json else [_row(one, wanted) for one in found], columns, as_json)
    _require_whole(found)


@project.command()
@_name
@json_option
@with_server
def show(server: Remote, name: str, as_json: bool) -> None:
    """Show a project's work and quotas, and its jobs and run time in each month."""
    found = server.call("GET", _path("project", name))
    if as_json:
        print_json(found)
    else:
        state = {"name": name, "state": found["state"]}
        if "suspended" in found:
            state |= {"since": moment(found["suspended"]), "reason": found["reason"] or None}
        sizes = {field: found.get(field) for field in ("accounts", *_SIZES)}
        details(state | sizes | {"quotas": _limits(found["quotas"])})
        if found["months"]:
            say("")
            table(found["months"], ["month", "jobs", "failed", "run_seconds"], as_json=False)
        _warn_of_deadlines(found)
    _require_whole([found])


@project.command()
@_name
@click.option("--reason", help="The project's callers are told this.")
@with_server
def suspend(server: Remote, name: str, reason: str | None) -> None:
    """Refuse a project's callers, and hand out none of its work.

    Jobs that are running finish, and their results are delivered. No submission or result ages
    until the project is resumed. Admins keep their access. No queue's deadline moves, so those
    that may pass are listed.
    """
    server.call("PUT", _path("suspension", name), {"reason": reason or None})
    say(f"Suspended {name}.")
    _warn_of_deadlines(server.call("GET", _path("project", name), detailed="false"))


@project.command()
@_name
@with_server
def resume(server: Remote, name: str) -> None:
    """End a project's suspension, and list the queues that closed during it."""
    server.call("DELETE", _path("suspension", name))
    say(f"Resumed {name}.")
    _warn_of_deadlines(server.call("GET", _path("project", name), detailed="false"))


@project.command()
@_name
@yes_option
@no_wait_option
@with_server
def remove(server: Remote, name: str, yes: bool, no_wait: bool) -> None:
    """Remove a project with all its queues, results, marks, accounts, quotas and keys.

    No producer is told. The servers finish the removal even if this command is interrupted.
    """
    found = server.call("GET", _path("project", name))
    if found["state"] != "removing":
        work = "unknown" if "error" in found else found["waiting"] + found["leased"]
        has = f"queues: {found['queues']}, accounts: {found['accounts']}, waiting or leased: {work}"
        confirm(f"Remove {name} for good, with all its results and marks ({has})?", yes)
    server.call("DELETE", _path("project", name))
    if no_wait:
        say(f"{name} is being removed.")
    else:
        until_done(server, _path("removal", name))
        say(f"Removed {name}.")


def _path(noun: str, name: str) -> str:
    if not name:
        raise BadSetting("The project's name is empty.")
    return f"/admin/v1/{noun}/{segment(name)}"


def _warn_of_deadlines(found: dict[str, Any]) -> None:
    for one in (deadlines := found.get("deadlines", [])):
        queue, when = one["queue"], local_and_utc(one["closes"])
        if one["passed"]:
            warn(f"{queue} closed at {when}, while its learners could not submit.")
        else:
            warn(f"{queue} closes at {when}, even if the project is still suspended.")
    if deadlines:
        warn("Tell the course's staff. `checkerq queue set QUEUE closes=TIME` gives more time.")


def _row(found: dict[str, Any], month: str) -> dict[str, Any]:
    idle = {"jobs": 0, "failed": 0, "run_seconds": 0}
    figures = next((one for one in found["months"] if one["month"] == month), idle)
    # The whole list of limits would not fit in a column.
    quotas = _limits(found["overrides"]) or "default"
    return found | figures | {"quotas": quotas}


def _limits(quotas: dict[str, int]) -> str:
    shown = quotas.items()
    return " ".join(f"{name}={'unlimited' if most == UNLIMITED else most}" for name, most in shown)


def _require_whole(found: list[dict[str, Any]]) -> None:
    if unread := [one for one in found if "error" in one]:
        raise Error(f"The work of {unread[0]['name']} could not be counted. {unread[0]['error']}")
