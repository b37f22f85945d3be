"""What commands print. Control characters from a server or a user are always escaped."""

import json
import re
import sys
import time
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import click
import msgspec

from checkerq.errors import Error

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, not a table.")
yes_option = click.option("--yes", "-y", is_flag=True, help="Do not ask first.")


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def say(text: str) -> None:
    click.echo(printable(text))


def warn(text: str) -> None:
    click.echo(printable(text), err=True)


def confirm(question: str, yes: bool) -> None:
    try:
        if yes or click.confirm(printable(question), err=True):
            return
    except click.Abort:
        warn("")  # The user did not press Enter, so the prompt's line is still open.
    raise Error("Nothing was changed. In a script, pass --yes.")


def print_json(document: object) -> None:
    text = msgspec.json.format(msgspec.json.encode(document)).decode()
    click.echo(re.sub(r"[^\n -~]", lambda found: json.dumps(found[0])[1:-1], text))


def moment(seconds: float) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds))


def details(record: Mapping[str, Any]) -> None:
    width = max(map(len, record))
    for name, value in record.items():
        say(f"{name:{width}}  {_cell(value)}")


def table(rows: Sequence[Mapping[str, Any]], columns: Sequence[str], as_json: bool) -> None:
    if as_json:
        print_json(rows)
        return
    lines = ([row.get(column) for column in columns] for row in rows)
    grid([column.upper() for column in columns], lines)


def grid(header: Sequence[str], lines: Iterable[Sequence[object]]) -> None:
    cells = [[printable(_cell(value)) for value in line] for line in (header, *lines)]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    for line in cells:
        padded = (
            text + " " * (most - _width(text)) for text, most in zip(line, widths, strict=True)
        )
        click.echo("  ".join(padded).rstrip())


def score_of(row: Mapping[str, Any]) -> str | None:
    """Such as "7" or "7/10"."""
    if row.get("score") is None:
        return None
    return "/".join(str(row[name]) for name in ("score", "max_score") if row.get(name) is not None)


def show_progress(label: str, steps: Iterable[tuple[int, int]]) -> None:
    """Draw a progress bar from (done, total) pairs. The total may change on the way."""
    with click.progressbar(length=1, label=printable(label), show_pos=True, file=sys.stderr) as bar:
        for done, total in steps:
            bar.length, bar.finished = max(total, 1), False
            # `update` cannot go backwards, which the bar must do when a move starts again.
            bar.make_step(done - bar.pos)
            bar.render_progress()


def _width(text: str) -> int:
    """On a terminal, a Chinese character takes two columns and a combining accent takes none."""
    if text.isascii():
        return len(text)
    spacing = (c for c in text if unicodedata.category(c) not in ("Mn", "Me"))
    return sum(2 if unicodedata.east_asian_width(c) in ("W", "F") else 1 for c in spacing)


def _cell(value: object) -> str:
    if isinstance(value, list):
        return ",".join(map(str, value))
    if isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "-" if value is None else str(value)
