"""A queue's settings, as people write and read them."""

from collections.abc import Callable, Iterable, Mapping
from difflib import get_close_matches
from functools import partial
from typing import Any, NamedTuple

import click

from checkerq import units
from checkerq.cli.times import local_and_utc, parse_time
from checkerq.errors import BadSetting, quoted

_RESETS = ("default", "null")


class _Kind(NamedTuple):
    name: str
    parse: Callable[[str], object]
    show: Callable[[Any], object] = lambda value: value


def _count(text: str) -> int:
    try:
        return int(text)
    except ValueError:
        raise ValueError("it must be a whole number") from None


def _switch(text: str) -> bool:
    try:
        return click.BOOL.convert(text, None, None)
    except click.BadParameter:
        raise ValueError("it must be yes or no") from None


def _in_largest(sizes: Mapping[str, int], amount: int) -> str:
    """The amount in the largest unit that divides it, so that it can be typed in again."""
    exact = (unit for unit, size in sizes.items() if amount and amount % size == 0)
    return f"{amount // sizes[unit]}{unit}" if (unit := next(exact, None)) else str(amount)


_DAYS_TO_SECONDS = {"d": 86_400, "h": 3600, "m": 60, "s": 1}
_GIGABYTES_TO_KILOBYTES = {"G": 1 << 30, "M": 1 << 20, "K": 1 << 10}
_DURATION = _Kind("DURATION", units.parse_duration, partial(_in_largest, _DAYS_TO_SECONDS))
_SIZE = _Kind("SIZE", units.parse_size, partial(_in_largest, _GIGABYTES_TO_KILOBYTES))
_START = _Kind("TIME", parse_time, local_and_utc)
_END = _Kind("TIME", partial(parse_time, end_of_day=True), local_and_utc)
_COUNT, _SWITCH = _Kind("N", _count), _Kind("yes|no", _switch)

SETTINGS = {
    "opens": (_START, "No submission is taken before this"),
    "closes": (_END, "Nor from this time on"),
    "max_submissions": (_COUNT, "For each owner, in all"),
    "max_submissions_per_day": (_COUNT, "For each owner, in any 24 hours"),
    "max_submissions_per_month": (_COUNT, "For each owner, in a calendar month (UTC)"),
    "submission_pause": (_DURATION, "Between one owner's submissions"),
    "pick": (_Kind("latest|best", str), "Which submission gives the mark"),
    "rank_by": (_Kind("NAME", str), "The number that ranks the marks"),
    "rank_order": (_Kind("desc|asc", str), "desc if higher is better"),
    "retention": (_DURATION, "How long a result is kept"),
    "mark_retention": (_DURATION, "How long its mark is kept"),
    "lease_seconds": (_DURATION, "The usual length of a lease"),
    "max_run_seconds": (_DURATION, "The limit on one attempt"),
    "max_attempts": (_COUNT, "Failures before it expires; -1 is no limit"),
    "require_lease_token": (_SWITCH, "Refuse updates without the lease"),
    "paused": (_SWITCH, "Hand out no work"),
    "max_files": (_COUNT, "In one submission"),
    "max_file_bytes": (_SIZE, "For each file"),
    "max_total_file_bytes": (_SIZE, "For a submission's files together"),
}


def listing() -> str:
    """The settings, for a command's help. The first line keeps click from wrapping them."""
    lines = (f"{f'{name}={kind.name}':30}{meaning}" for name, (kind, meaning) in SETTINGS.items())
    return "\n".join(["\b", *lines])


def parse(pairs: Iterable[str]) -> dict[str, object]:
    """The changes that NAME=VALUE pairs ask for. None returns a setting to its default."""
    changes = {}
    for pair in pairs:
        written, equals, text = pair.partition("=")
        if not equals:
            raise BadSetting(f"{quoted(pair)} is not NAME=VALUE. Quote a value that has spaces.")
        if (name := written.replace("-", "_")) not in SETTINGS:
            near = get_close_matches(name, SETTINGS, n=1)
            advice = f"Did you mean {near[0]}?" if near else "--help lists them."
            raise BadSetting(f"A queue has no setting {quoted(written)}. {advice}")
        try:
            changes[name] = None if text in _RESETS else SETTINGS[name][0].parse(text)
        except ValueError as error:
            raise BadSetting(f"{name} is {quoted(text)}, but {error}.") from None
    return changes


def shown(settings: Mapping[str, Any]) -> dict[str, object]:
    return {
        name: SETTINGS[name][0].show(value) if name in SETTINGS and value is not None else value
        for name, value in settings.items()
    }
