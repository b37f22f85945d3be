"""`checkerq submission`."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

import click
import msgspec

from checkerq.cli import hints
from checkerq.cli.download import download
from checkerq.cli.local import F
from checkerq.cli.output import (
    confirm,
    details,
    json_option,
    moment,
    print_json,
    say,
    score_of,
    table,
    warn,
    yes_option,
)
from checkerq.cli.remote import Remote, queue_path, require_queue, segment, with_server
from checkerq.cli.times import Time
from checkerq.client.bodies import given
from checkerq.errors import Error, Unavailable

OPEN = ("PENDING", "LEASED")
_FINAL = ("SUCCESS", "ERROR", "EXPIRED")
_COLUMNS = ["id", "state", "score", "type", "owner", "submitted", "failures", "checker", "note"]
_TIMES = {"enqueued", "leased", "expires", "deadline", "finished", "started", "ended", "next_try"}
_TIMES |= {"submitted", "kept_until"}
_DOCUMENTS = ("payload", "result", "private")
_LISTS = {
    "attempts": ["checker", "started", "ended", "ending", "error"],
    "deliveries": ["kind", "to", "state", "tries", "next_try", "error"],
    "files": ["name", "size", "sha256"],
    "result_files": ["name", "size", "sha256"],
    "private_files": ["name", "size", "sha256"],
}


def _not_empty(context: click.Context, option: click.Parameter, owner: str | None) -> str | None:
    """The server takes an empty owner for everyone, and a script's variable may be unset."""
    if owner == "":
        raise click.BadParameter("it must not be empty")
    return owner


owner_option = click.option("--owner", callback=_not_empty, help="Only this owner's.")


def _states(*states: str) -> Callable[[F], F]:
    return click.option(
        "--state",
        "states",
        type=click.Choice(states, case_sensitive=False),
        multiple=True,
        default=states,
        help="Only those in this state. May repeat.",
    )


@click.group()
def submission() -> None:
    """Look at, download, cancel and regrade submissions."""


submission.add_command(download)


@submission.command("list")
@click.argument("queue")
@_states(*OPEN, *_FINAL)
@owner_option
@click.option("--limit", type=click.IntRange(0, 10**9), default=50, help="Default 50; 0 for all.")
@click.option("--oldest-first", is_flag=True, help="Rather than newest first.")
@json_option
@with_server
def list_submissions(
    server: Remote,
    queue: str,
    states: tuple[str, ...],
    owner: str | None,
    limit: int,
    oldest_first: bool,
    as_json: bool,
) -> None:
    """List a queue's submissions."""
    require_queue(server, queue)
    found = scan(server, queue, states, owner, newest_first=not oldest_first)
    rows = list(islice(found, limit or None))
    table(rows if as_json else list(map(_listed, rows)), _COLUMNS, as_json)
    if next(found, None):
        warn(f"There are more than these {limit}. --limit 0 lists them all.")


@submission.command()
@click.argument("submission_id", metavar="ID")
@json_option
@with_server
def show(server: Remote, submission_id: str, as_json: bool) -> None:
    """Show a submission, with its payload, result, private part, attempts and deliveries."""
    # The values are left unparsed, because parsing would round a user's long numbers.
    with hints.about_submission(server, submission_id):
        whole = server.call("GET", submission_path(submission_id), shape=dict[str, msgspec.Raw])
    if as_json:
        print_json(whole)
        return
    own = {name: bytes(whole.pop(name)).decode() for name in _DOCUMENTS if name in whole}
    found = {name: msgspec.json.decode(value) for name, value in whole.items()}
    if "waiting" in found:
        found["waiting"] = found["waiting"]["description"]
    hidden = {"enqueue", "progress_url", *_LISTS}
    details(_dated({name: value for name, value in found.items() if name not in hidden}) | own)
    for name, columns in _LISTS.items():
        if name in found:
            say("")
            say(f"{name}:")
            table(list(map(_dated, found[name])), columns, as_json=False)


@submission.command()
@click.argument("ids", metavar="ID...", nargs=-1, required=True)
@yes_option
@with_server
def delete(server: Remote, ids: tuple[str, ...], yes: bool) -> None:
    """Cancel submissions that are waiting or leased, and tell their producers.

    Each ends as EXPIRED with the reason `cancelled`, and stays until its retention ends. One that
    has another final state is refused.
    """
    confirm(f"Cancel {', '.join(ids)}?", yes)
    refused = 0
    for one in ids:
        try:
            server.call("DELETE", submission_path(one))
        except Unavailable:
            raise
        except Error as error:
            warn(f"{one}: {error}")
            refused += 1
        else:
            say(f"Cancelled {one}.")
    if refused:
        raise Error(f"{refused} of {len(ids)} could not be cancelled.")


@submission.command()
@click.argument("queue")
@_states(*OPEN)
@owner_option
@yes_option
@with_server
def purge(
    server: Remote, queue: str, states: tuple[str, ...], owner: str | None, yes: bool
) -> None:
    """Cancel a queue's waiting and leased submissions, and tell their producers."""
    require_queue(server, queue)
    ids = [found["id"] for found in scan(server, queue, states, owner)]
    if ids:
        confirm(f"Cancel {len(ids)} of the submissions in {queue}?", yes)
    say(f"Cancelled {cancel_open(server, ids)} in {queue}.")


@submission.command()
@click.argument("queue")
@click.option("--id", "ids", metavar="ID", multiple=True, help="Only this one. May repeat.")
@_states(*_FINAL)
@owner_option
@click.option("--type", "kind", help="Only this problem type.")
@click.option("--since", type=Time(), help="Only those submitted from then on.")
@click.option("--until", type=Time(), help="Only those submitted before then.")
@click.option("--original-times", is_flag=True, help="Take a regrade to be as old as its original.")
@click.option("--no-callback", is_flag=True, help="Do not send the new results to the producers.")
@click.option("--dry-run", is_flag=True, help="Only say how many it would run.")
@yes_option
@json_option
@with_server
def regrade(
    server: Remote,
    queue: str,
    ids: tuple[str, ...],
    states: tuple[str, ...],
    owner: str | None,
    kind: str | None,
    since: float | None,
    until: float | None,
    original_times: bool,
    no_callback: bool,
    dry_run: bool,
    yes: bool,
    as_json: bool,
) -> None:
    """Grade finished submissions again, as new ones.

    TIME is like 2026-05-01 (the start of that day) or '2026-05-01 17:00'. It is local unless it
    ends in a zone, such as UTC, +02:00 or Europe/Paris.
    """
    require_queue(server, queue)
    selection = given(
        ids=ids or None,
        states=sorted(set(states)),
        owner=owner,
        type=kind,
        since=since,
        until=until,
        original_times=original_times or None,
        callback=not no_callback,
    )
    path = f"{queue_path(queue)}/regrade"
    made = server.call("POST", path, selection | {"dry_run": True})
    amount = f"{made['count']} submission{'' if made['count'] == 1 else 's'}"
    which = f"{amount}{'' if owner is None else f' of {owner}'} in {queue}"
    if removed := made.get("removed"):
        warn(f"{removed} cannot be regraded, because retention has ended. The old marks stand.")
    if made["count"] and not dry_run:
        told = "" if no_callback else ", and send the new results to their producers"
        confirm(f"Regrade {which}{told}?", yes)
        made |= server.call("POST", path, selection)
    if as_json:
        print_json(made)
    else:
        say(f"Would regrade {which}." if dry_run else f"Queued {made['count']} for regrading.")


def scan(
    server: Remote,
    queue: str,
    states: Iterable[str] = (*OPEN, *_FINAL),
    owner: str | None = None,
    *,
    newest_first: bool = True,
) -> Iterator[Any]:
    """Yield a queue's submissions. With `newest_first`, this ends even while more arrive."""
    params = {"state": ",".join(set(states)), "limit": 100, "newest_first": newest_first}
    if owner is not None:
        params["owner"] = owner
    while True:
        page = server.call("GET", f"{queue_path(queue)}/submission", **params)
        yield from page["submissions"]
        if page["marker"] is None:
            return
        params["marker"] = page["marker"]


def cancel_open(server: Remote, ids: Iterable[str]) -> int:
    """Returns how many were cancelled. One that has ended meanwhile is skipped."""
    count = 0
    for one in ids:
        try:
            server.call("DELETE", submission_path(one))
            count += 1
        except Error as error:
            if error.code not in ("already_final", "not_found"):
                raise
    return count


def submission_path(submission_id: str) -> str:
    return f"/checker/v1/submission/{segment(submission_id)}"


def _listed(row: dict[str, Any]) -> dict[str, Any]:
    """A regrade is listed with the time of its original."""
    notes = (
        row.get("reason"),
        "regrade" if "regrade_of" in row else None,
        f"replaced by a {row['replaced']}" if "replaced" in row else None,
    )
    note = ", ".join(filter(None, notes)) or None
    return _dated({"submitted": row["enqueued"], **row, "score": score_of(row), "note": note})


def _dated(row: dict[str, Any]) -> dict[str, Any]:
    return {name: moment(value) if name in _TIMES else value for name, value in row.items()}
