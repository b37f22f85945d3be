"""`checkerq queue`."""

import time
from collections.abc import Iterator
from typing import Any, TypedDict

import click

from checkerq.cli import hints, queue_settings
from checkerq.cli.amounts import Duration
from checkerq.cli.output import (
    confirm,
    details,
    json_option,
    print_json,
    say,
    show_progress,
    table,
    yes_option,
)
from checkerq.cli.remote import Remote, queue_path, require_queue, segment, with_server
from checkerq.cli.submissions import OPEN, cancel_open, scan, submission_path
from checkerq.errors import Error, NotFound

_COLUMNS = ["name", "pending", "leased", "oldest_wait", "submitted", "failed", "note"]
_name = click.argument("name", metavar="QUEUE")


class _MoveState(TypedDict):
    pool: str
    moving: dict[str, Any] | None
    error: str | None


@click.group()
def queue() -> None:
    """Look after queues."""


@queue.command("list")
@json_option
@with_server
def list_queues(server: Remote, as_json: bool) -> None:
    """List the project's queues, with what is waiting and why.

    FAILED says how many of a queue's latest submissions, up to 20, ended without a grade.
    """
    found = server.listing("/checker/v1/queue", "queues", limit=200)
    table(found if as_json else list(map(_row, found)), _COLUMNS, as_json)
    if not found:
        hints.about_project(server)
    if unread := sum("error" in row for row in found):
        raise Error(f"{unread} of the queues could not be read.")


@queue.command()
@_name
@json_option
@with_server
def show(server: Remote, name: str, as_json: bool) -> None:
    """Show a queue's state and settings."""
    require_queue(server, name)
    found = _state(server, name)
    if as_json:
        print_json(found)
    else:
        state = {field: _row(found).get(field) for field in _COLUMNS}
        details(state | queue_settings.shown(found["settings"]))


@queue.command("set", epilog=queue_settings.listing())
@_name
@click.argument("pairs", metavar="NAME=VALUE...", nargs=-1, required=True)
@with_server
def set_queue(server: Remote, name: str, pairs: tuple[str, ...]) -> None:
    """Change a queue's settings, and create the queue if there is none.

    NAME=default returns a setting to the server's default. A DURATION is like 90s or 30d, and a
    SIZE like 64M. A TIME is like 2026-05-01 or '2026-05-01 17:00'. It is local unless it ends in a
    zone, such as UTC, +02:00 or Europe/Paris. A date alone includes that whole day.
    """
    changes = queue_settings.parse(pairs)
    try:
        require_queue(server, name)
        done = f"Changed the settings of {name}."
    except NotFound:
        done = f"Created {name}."
    server.call("PATCH", queue_path(name), changes)
    say(done)
    in_force = _state(server, name)["settings"]
    # Another server may answer with the old values for a moment.
    chosen = {key: in_force.get(key) if value is None else value for key, value in changes.items()}
    details(queue_settings.shown(chosen))


@queue.command()
@_name
@with_server
def pause(server: Remote, name: str) -> None:
    """Stop handing out a queue's work. It still takes submissions and results."""
    require_queue(server, name)
    server.call("PATCH", queue_path(name), {"paused": True})
    say(f"Paused {name}.")


@queue.command()
@_name
@with_server
def resume(server: Remote, name: str) -> None:
    """Hand out a paused queue's work again."""
    require_queue(server, name)
    server.call("PATCH", queue_path(name), {"paused": None})
    say(f"Resumed {name}.")


@queue.command()
@_name
@yes_option
@with_server
def purge(server: Remote, name: str, yes: bool) -> None:
    """Cancel everything that is waiting in a queue, and tell the producers.

    Leased and finished submissions stay. Plain messages that are not claimed are removed.
    """
    require_queue(server, name)
    confirm(f"Cancel the {_state(server, name)['pending']} waiting in {name}?", yes)
    _purge(server, name)
    say(f"Purged {name}.")


@queue.command()
@_name
@click.option(
    "--wait",
    type=Duration(0, 86_400),
    default=30,
    help="How long the producers may take to be told. Default 30.",
)
@click.option("--force", is_flag=True, help="Delete at once, and tell no producer.")
@yes_option
@with_server
def delete(server: Remote, name: str, wait: float, force: bool, yes: bool) -> None:
    """Delete a queue with its submissions, results, marks, settings and subscriptions.

    First it cancels what is waiting or leased, and waits until the producers have been told.
    """
    require_queue(server, name)
    found = _state(server, name)
    action = "drop, telling no producer," if force else "cancel"
    count = found["pending"] + found["leased"]
    confirm(
        f"Delete {name} with its results and marks, and {action} the {count} waiting or leased?",
        yes,
    )
    if not force:
        _purge(server, name)
        cancel_open(server, (left["id"] for left in scan(server, name, OPEN)))
        _await_deliveries(server, name, wait)
    server.call("DELETE", queue_path(name))
    say(f"Deleted {name}.")


@queue.command()
@_name
@click.argument("pool", required=False)
@click.option("--cancel", is_flag=True, help="Call off the queue's move instead.")
@with_server
def move(server: Remote, name: str, pool: str | None, cancel: bool) -> None:
    """Move a queue to POOL while clients keep working. The move outlives this command."""
    path = f"/admin/v1/queue/{segment(name)}/move"
    if cancel == (pool is not None):
        raise click.UsageError("Give either POOL or --cancel.")

    def steps() -> Iterator[tuple[int, int]]:
        total = 1
        for state in server.watch(path, _MoveState):
            if not state["moving"]:
                if state["pool"] != pool:
                    raise Error(f"{name} is still on {state['pool']}. {state['error']}")
                yield total, total
                return
            total = state["moving"]["total"] or 1
            yield state["moving"]["copied"], total

    if cancel:
        server.call_with_retries("DELETE", path)
    else:
        server.call_with_retries("POST", path, {"pool": pool})
        show_progress(f"Moving {name}", steps())
    say(f"{name} is on the pool {next(server.watch(path, _MoveState))['pool']}.")


def _state(server: Remote, name: str) -> Any:
    return server.call("GET", queue_path(name), detailed=True)


def _row(found: dict[str, Any]) -> dict[str, Any]:
    failed = "{failed}/{finished}".format(**found["recent"]) if "recent" in found else None
    return found | {"failed": failed, "note": _note(found)}


def _note(row: dict[str, Any]) -> object:
    if "error" in row:
        return row["error"]
    if row["settings"]["paused"]:
        return "The queue is paused."
    notes = (row.get("waiting", {}).get("description"), row.get("recent", {}).get("failing"))
    return " ".join(filter(None, notes)) or None


def _purge(server: Remote, name: str) -> None:
    server.call("DELETE", f"{queue_path(name)}/submission")


def _await_deliveries(server: Remote, name: str, seconds: float) -> None:
    """Wait until the producers are told, because deleting a queue drops unsent callbacks."""

    def undelivered(found: dict[str, Any]) -> bool:
        return any(delivery["state"] == "pending" for delivery in found.get("deliveries", ()))

    ids = [found["id"] for found in scan(server, name) if undelivered(found)]
    deadline = time.monotonic() + seconds
    for one in ids:
        for found in server.watch(submission_path(one)):
            if not undelivered(found):
                break
            if time.monotonic() >= deadline:
                raise Error(
                    f"The work in {name} is cancelled, but the queue is kept: the producer of "
                    f"{one} has not been told yet. Try again later, or pass --force."
                )
    if (found := _state(server, name))["pending"] or found["leased"]:
        raise Error(f"{name} is kept, because new work arrived. Stop its producers first.")
