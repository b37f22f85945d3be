"""Dates and times as people write them."""

import re
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import product
from typing import Any
from zoneinfo import ZoneInfo

import click

from checkerq.errors import quoted

_DAYS = ("%Y-%m-%d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y")
_HOURS = ("%H:%M", "%H:%M:%S", "%H:%M:%S.%f", "%I%p", "%I %p", "%I:%M%p", "%I:%M %p")
_ZONE = re.compile(
    r"(?:(?<=\d)Z| (?:Z|UTC|GMT|AoE|[A-Z]+(?:/[\w+-]+)+))$|(?<=[ :]\d\d) ?[+-][\d:]+$| [+-][\d:]+$",
    re.IGNORECASE,
)
_NAMED_ZONES = {"Z": UTC, "UTC": UTC, "GMT": UTC, "AOE": timezone(timedelta(hours=-12))}
_EXPECTED = (
    "it must be a time such as 2026-05-01, '2026-05-01 17:00' or '1 May 2026 5pm'. It may end in "
    "a time zone such as UTC, +02:00 or Europe/Paris"
)


class Time(click.ParamType[float]):
    name = "time"

    def __init__(self, *, end_of_day: bool = False) -> None:
        self._end_of_day = end_of_day

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return parse_time(str(value), end_of_day=self._end_of_day)
        except ValueError as error:
            self.fail(f"{error}.", param, ctx)


def parse_time(text: str, *, end_of_day: bool = False) -> float:
    """Unix seconds. A time is local unless it names a zone. A lone date is its start or its end."""
    text = " ".join(re.sub(r",|(?<=\d)[Tt](?=\d)", " ", text).split())
    if text.lower() == "now":
        return time.time()
    # A shorter number is more likely a date without its dashes.
    if re.fullmatch(r"[0-9]{9,10}(\.[0-9]+)?", text):
        return float(text)
    zone = None
    if named := _ZONE.search(text):
        text, zone = text[: named.start()], _zone(named[0].strip())
    try:
        return _seconds(text, zone, end_of_day)
    except OverflowError:
        raise ValueError(_EXPECTED) from None


def local_and_utc(seconds: float) -> str:
    """Such as "2026-05-01 17:00:00 CEST (15:00 UTC)"."""
    local, utc = time.localtime(seconds), time.gmtime(seconds)
    shown = time.strftime("%Y-%m-%d %H:%M:%S %Z", local)
    if not local.tm_gmtoff:
        return shown
    day = "" if local.tm_mday == utc.tm_mday else "%Y-%m-%d "
    return f"{shown} ({time.strftime(f'{day}%H:%M', utc)} UTC)"


def _seconds(text: str, zone: tzinfo | None, end_of_day: bool) -> float:
    if day := _read(text, *_DAYS):
        return (day + timedelta(days=end_of_day)).replace(tzinfo=zone).timestamp()
    if not (moment := _read(text, *map(" ".join, product(_DAYS, _HOURS)))):
        raise ValueError(_EXPECTED)
    first, second = (moment.replace(tzinfo=zone, fold=fold).timestamp() for fold in (0, 1))
    if first != second:
        raise ValueError("the clocks change at that time, so it needs an offset such as +02:00")
    return first


def _read(text: str, *layouts: str) -> datetime | None:
    for layout in layouts:
        with suppress(ValueError):
            return datetime.strptime(text, layout)
    return None


def _zone(name: str) -> tzinfo | None:
    """Names such as EST and IST are not taken, because each has more than one meaning."""
    if name.upper() in _NAMED_ZONES:
        return _NAMED_ZONES[name.upper()]
    try:
        if name[0] in "+-":
            return datetime.strptime(name + "00" * (len(name) == 3), "%z").tzinfo
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"there is no time zone {quoted(name)}") from None
