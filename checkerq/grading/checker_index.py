"""A checker's record, and an index that finds the checkers of a queue."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from msgspec.json import decode

from checkerq.core import names
from checkerq.grading import requirements
from checkerq.model import Record

_BYTES_PER_ENTRY = 160
"""Roughly what Python needs for one more entry in the index, apart from its text."""


class Checker(Record, frozen=True):
    name: str
    account: str
    capabilities: bytes
    """A JSON object."""
    queues: tuple[str, ...]
    """The names and patterns that it has leased from, the latest last."""
    seen_at: float
    present_until: float
    heartbeat: float | None = None
    confined_to: tuple[str, ...] = ()
    """The patterns that its account is confined to, if any."""
    unhealthy: str = ""
    """Why it has stopped leasing, in its own words."""


class _Offer(NamedTuple):
    capabilities: bytes
    confined_to: tuple[str, ...]
    unhealthy: str


class CheckerIndex:
    """Checkers by the names and patterns that they lease from. Equal offers count as one."""

    def __init__(self, read_at: float) -> None:
        self.read_at = read_at
        self.size = 0
        """An estimate of its memory, in bytes."""
        self._by_source: dict[str, list[tuple[_Offer, float]]] = {}
        self._patterns_by_prefix: dict[str, list[str]] = {}
        self._offers: dict[_Offer, _Offer] = {}

    def add(self, checkers: Iterable[Checker]) -> None:
        for checker in checkers:
            offer = _Offer(checker.capabilities, checker.confined_to, checker.unhealthy)
            if offer not in self._offers:
                self.size += len(offer.capabilities) + sum(map(len, offer.confined_to))
                self.size += len(offer.unhealthy)
            entry = (self._offers.setdefault(offer, offer), checker.present_until)
            self.size += _BYTES_PER_ENTRY + 8 * len(checker.queues)
            for source in checker.queues:
                if source in self._by_source:
                    self._by_source[source].append(entry)
                    continue
                self._by_source[source] = [entry]
                self.size += _BYTES_PER_ENTRY + len(source)
                prefix, star, _ = source.partition("*")
                if star:
                    self._patterns_by_prefix.setdefault(prefix, []).append(source)

    def watched(self, queue_names: Iterable[str]) -> list[str]:
        """Those of the queues that some checker has leased from."""
        return [name for name in queue_names if any(self._sources(name))]

    def why_unrunnable(self, queue_name: str, lane: str, now: float, *, ever: bool) -> str | None:
        """With `ever`, unhealthy checkers count too, because they will return."""
        present = {
            offer
            for source in self._sources(queue_name)
            for offer, until in self._by_source[source]
            if until > now
        }
        here = sorted(
            offer
            for offer in present
            if any(names.matches(pattern, queue_name) for pattern in offer.confined_to or ("*",))
        )
        if not here:
            return "No checker is leasing from this queue."
        if unmet := _unmet(lane, here):
            return f"No checker of this queue fits. The nearest lacks {unmet}."
        healthy = [offer for offer in here if not offer.unhealthy]
        if ever or len(healthy) == len(here) or (healthy and not _unmet(lane, healthy)):
            return None
        cause = next(one.unhealthy for one in here if one.unhealthy and not _unmet(lane, [one]))
        return f"Every checker that fits is unhealthy. One reports: {cause}"

    def _sources(self, queue_name: str) -> Iterator[str]:
        if queue_name in self._by_source:
            yield queue_name
        for length in range(len(queue_name) + 1):
            for pattern in self._patterns_by_prefix.get(queue_name[:length], ()):
                if names.matches(pattern, queue_name):
                    yield pattern


def _unmet(lane: str, offers: list[_Offer]) -> str | None:
    capabilities = (decode(offer.capabilities) for offer in offers)
    return requirements.fewest_unmet(lane, capabilities) if lane else None
