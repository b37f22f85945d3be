"""`checkerq marks`."""

import codecs
import csv
import io
import os
import re
import uuid
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

from checkerq.cli.output import grid, json_option, moment, print_json, score_of, table, warn
from checkerq.cli.remote import Remote, segment, with_server
from checkerq.cli.submissions import owner_option
from checkerq.cli.times import Time, local_and_utc
from checkerq.client.bodies import given
from checkerq.errors import BadSetting, Error

_UNGRADED = {
    "PENDING": "waiting",
    "LEASED": "being graded",
    "ERROR": "ended in ERROR",
    "EXPIRED": "expired",
}
_CHANGED_BY_EXCEL = re.compile(r"0\d+|\d{12,}|\d+([-/.:eE]\d+)+")
"""The usual forms of names that it reads as another number, or as a date."""


@click.command()
@click.argument("queue")
@click.option(
    "--pick",
    type=click.Choice(["latest", "best"]),
    help="Which of an owner's submissions counts.  [default: latest, or the queue's]",
)
@click.option("--until", type=Time(end_of_day=True), help="Count only what was submitted by then.")
@click.option("--by", metavar="NAME", help="Rank by this number of the result, such as test.F1.")
@click.option("--descending/--ascending", default=None, help="Higher is better, or lower is.")
@click.option("--limit", type=click.IntRange(1), metavar="N", help="Only the top of a ranking.")
@owner_option
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV, not a table.")
@click.option("--excel", is_flag=True, help="As --csv, but Excel keeps an owner such as 007.")
@json_option
@click.option(
    "--output",
    "-o",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Write the CSV to this file, which is replaced only by a whole one.",
)
@with_server
def marks(
    server: Remote,
    queue: str,
    until: float | None,
    descending: bool | None,
    as_csv: bool,
    excel: bool,
    as_json: bool,
    output: Path | None,
    **terms: Any,
) -> None:
    """Show each owner's mark. A QUEUE such as 'cs101/*' gives a column for each queue.

    TIME is like 2026-05-01 (the end of that day) or '2026-05-01 17:00'. It is local unless it ends
    in a zone, such as UTC, +02:00 or Europe/Paris.
    """
    as_csv = as_csv or excel
    if as_json and (as_csv or output):
        raise BadSetting("Give either --json, or --csv, --excel or --output.")
    if not queue:
        raise BadSetting("The queue's name is empty.")
    path = f"/checker/v1/queue/{segment(queue)}/marks"
    by = terms["by"]
    terms = given(**terms, until=until, order={True: "desc", False: "asc", None: None}[descending])
    document = server.call("GET", path, format="json", **terms)
    if as_csv or output:
        sheet = server.call("GET", path, shape=bytes, format="excel" if excel else "csv", **terms)
        _require_whole(sheet, len(document["marks"]))
        if output:
            _save(sheet, output)
        else:
            click.echo(sheet, nl=False)
        owners = (mark["owner"] for mark in document["marks"])
        if not excel and (owner := next(filter(_CHANGED_BY_EXCEL.fullmatch, owners), None)):
            warn(f"Excel would change an owner such as {owner}. For Excel, add --excel.")
    elif as_json:
        print_json(document)
    elif "queues" in document:
        _print_gradebook(document, ranked=bool(by))
    else:
        _print_marks(document)
    if until is not None:
        warn(f"Only submissions made by {local_and_utc(until)} count.")
    if "by" in document:
        better = "lower" if document["order"] == "asc" else "higher"
        warn(f"Ranked by {document['by']}: {better} is better.")
    _report_gaps(document, by or document.get("by"))


def _require_whole(sheet: bytes, owners: int) -> None:
    """CSV has no end marker, and a proxy may hide that a reply was cut off.

    JSON that is cut off cannot be parsed, so the rows are counted against the JSON.
    """
    rows = csv.reader(io.StringIO(sheet.decode(errors="replace"), newline=""))
    has_ends = sheet.startswith(codecs.BOM_UTF8) and sheet.endswith(b"\r\n")
    if not has_ends or sum(1 for _ in rows) <= owners:
        raise Error("The CSV did not arrive whole, so nothing was written. Try again.")


def _save(sheet: bytes, path: Path) -> None:
    target = Path(os.path.realpath(path))
    unfinished = target.parent / f".checkerq-{uuid.uuid4().hex}"
    try:
        if path.exists() and not path.is_file():
            path.write_bytes(sheet)  # A device or a pipe must not be replaced.
            return
        try:
            unfinished.touch(target.stat().st_mode if target.exists() else 0o666)
            unfinished.write_bytes(sheet)
            unfinished.replace(target)
        finally:
            unfinished.unlink(missing_ok=True)
    except OSError as error:
        raise Error(f"{path} cannot be written: {error.strerror}.") from None


def _print_marks(document: Mapping[str, Any]) -> None:
    rows = [
        mark
        | {"score": score_of(mark), "submitted": moment(mark["submitted"]), "note": _note(mark)}
        for mark in document["marks"]
    ]
    columns = ["rank", "owner", "value"] if "by" in document else ["owner"]
    table(rows, [*columns, "score", "state", "submitted", "submissions", "id", "note"], False)


def _note(mark: Mapping[str, Any]) -> str:
    notes = (
        mark.get("reason"),
        mark.get("regraded") and "regraded",
        mark.get("ungraded") and f"{mark['ungraded']} ungraded",
        mark.get("removed") and "mark only",
    )
    return ", ".join(filter(None, notes))


def _print_gradebook(document: Mapping[str, Any], *, ranked: bool) -> None:
    names, rows = document["queues"], document["marks"]
    # A queue's own `rank_by` also gives its marks values.
    valued = {name for row in rows for name, mark in row["queues"].items() if "value" in mark}

    def cell(name: str, mark: Mapping[str, Any] | None) -> object:
        if mark is None:
            return None
        number = mark.get("value" if ranked or name in valued else "score")
        return mark["state"] if number is None else number

    lines = [[row["owner"], *(cell(n, row["queues"].get(n)) for n in names)] for row in rows]
    grid(["OWNER", *names], lines)


def _report_gaps(document: Mapping[str, Any], by: str | None) -> None:
    found = document["marks"]
    if "queues" in document:
        found = [mark for row in found for mark in row["queues"].values()]
    if not found:
        warn("There are no marks. Only a submission that has an owner leaves one.")
    states = Counter(mark["state"] for mark in found)
    if gaps := [f"{states[state]} {words}" for state, words in _UNGRADED.items() if states[state]]:
        warn(f"Not graded: {len(found) - states['SUCCESS']} of {len(found)} ({', '.join(gaps)}).")
    graded = [mark for mark in found if mark["state"] == "SUCCESS"]
    if lacking := sum(
        "value" not in mark and (bool(by) or mark["score"] is None) for mark in graded
    ):
        warn(f"Graded, but the result has no number {by or 'score'!r}: {lacking} of {len(found)}.")
        if lacking == len(graded) and (by or "").startswith("private."):
            warn("Only staff see a private number.")
    if unsure := sum(bool(mark.get("ungraded")) for mark in graded):
        warn(f"{unsure} of the best marks may still improve: other submissions have no grade.")
