"""Sizes and durations as people write them, such as 1G and 30d."""

import re
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

_NUMBER = r"[0-9]{1,20}(?:\.[0-9]{1,9})?"
_SIZE = re.compile(rf"({_NUMBER})\s*(?:([KMGT])(?:I?B)?|B)?", re.IGNORECASE)
_SECONDS_IN = {"ms": "0.001", "s": "1", "m": "60", "h": "3600", "d": "86400", "w": "604800"}
# A capital M is refused, because it may mean months.
_TERM = re.compile(rf"({_NUMBER})\s*(ms|m|[shdwSHDW])\s*")


def parse_size(text: str) -> int:
    """Bytes. K, M, G and T are powers of 1024, also when they are written as KB or KiB."""
    found = _SIZE.fullmatch(text.strip())
    if found is None or ("." in found[1] and not found[2]):
        raise ValueError("it must be a size, such as 500K, 64M or 2G")
    return int(Fraction(found[1]) * (1 << 10 * " KMGT".index((found[2] or " ").upper())))


def parse_duration(text: str) -> float:
    """Seconds, from a plain number or from terms such as 1h30m. A whole number is an int."""
    text = text.strip()
    if re.fullmatch(_NUMBER, text):
        text += "s"
    if not re.fullmatch(f"(?:{_TERM.pattern})+", text):
        raise ValueError("it must be a duration, such as 90s, 5m, 12h or 30d")
    terms = _TERM.findall(text)
    seconds = sum(Fraction(n) * Fraction(_SECONDS_IN[unit.lower()]) for n, unit in terms)
    return int(seconds) if seconds.denominator == 1 else float(seconds)


class Unit(NamedTuple):
    """What a number counts. In an `Annotated` type, it lets a setting be written as text."""

    parse: Callable[[str], float]
    example: str


BYTES = Unit(parse_size, "a size such as 64M")
SECONDS = Unit(parse_duration, "a duration such as 5m")
