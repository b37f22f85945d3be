"""Matches what a submission requires against what a checker offers."""

import hashlib
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from typing import Any

import msgspec

from checkerq.documents import canonical
from checkerq.errors import Invalid
from checkerq.validation import NAME, Definition

MAX_LANE_BYTES = 512

_VALUE = {"type": ["string", "number", "boolean"], "maxLength": 128}
SCHEMA: Definition = {
    NAME: "Capabilities",
    "type": "object",
    "maxProperties": 32,
    "additionalProperties": {
        **_VALUE,
        "title": "text of at most 128 characters, a number, a boolean or a list of 1 to 64 of them",
        "type": ["string", "number", "boolean", "array"],
        "minItems": 1,
        "maxItems": 64,
        "items": _VALUE,
    },
}


def lane_of(requires: Mapping[str, Any]) -> str:
    """The canonical JSON text of these requirements, which is the name of their lane."""
    if not requires:
        return ""
    lane = canonical({name: _normal(wanted) for name, wanted in requires.items()})
    if len(lane) > MAX_LANE_BYTES:
        raise Invalid(f"requires must take at most {MAX_LANE_BYTES} bytes as JSON.")
    return lane.decode()


@lru_cache(maxsize=1024)
def requires_of(lane: str) -> Mapping[str, Any]:
    return msgspec.json.decode(lane, type=dict[str, Any]) if lane else {}


def unmet(lane: str, capabilities: Mapping[str, Any]) -> list[str]:
    """The names of the requirements that these capabilities do not meet."""
    return [
        name
        for name, wanted in requires_of(lane).items()
        if not _satisfied(_listed(capabilities.get(name, [])), wanted)
    ]


def fewest_unmet(lane: str, offers: Iterable[Mapping[str, Any]]) -> str | None:
    """The requirements that the best of these offers does not meet, as JSON, or None if it fits."""
    names = min((unmet(lane, offer) for offer in offers), key=len)
    return canonical({name: requires_of(lane)[name] for name in names}).decode() if names else None


def digest(capabilities: Mapping[str, Any]) -> str:
    return hashlib.sha256(canonical(capabilities)).hexdigest()[:6]


def all_of(wanted: list[object]) -> object:
    """One requirement that is met only when each of these is. A plain list means any of them."""
    return {"all": wanted}


def acceptor(capabilities: Mapping[str, Any]) -> Callable[[str], bool] | None:
    return (lambda lane: not unmet(lane, capabilities)) if capabilities else None


def _satisfied(offers: list[object], wanted: object) -> bool:
    if isinstance(wanted, dict):
        return all(_satisfied(offers, part) for part in wanted["all"])
    return any(_meets(offer, choice) for choice in _listed(wanted) for offer in offers)


def _meets(offer: object, wanted: object) -> bool:
    if isinstance(offer, bool) or isinstance(wanted, bool):
        return offer is wanted
    if isinstance(offer, int | float) and isinstance(wanted, int | float):
        return offer >= wanted
    return offer == wanted


def _listed(value: object) -> list[object]:
    return value if isinstance(value, list) else [value]


def _normal(wanted: object) -> object:
    if isinstance(wanted, dict):
        parts = _distinct(map(_normal, wanted["all"]))
        return all_of(parts) if len(parts) > 1 else parts[0]
    plain = (int(c) if isinstance(c, float) and c.is_integer() else c for c in _listed(wanted))
    choices = _distinct(plain)
    return choices if len(choices) > 1 else choices[0]


def _distinct(values: Iterable[object]) -> list[object]:
    return [value for _, value in sorted({canonical(v): v for v in values}.items())]
