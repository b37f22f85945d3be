"""Finds outages. Every server writes the time to each pool once a second, and a gap is an outage.

The record is kept in the pool that it describes, so it shows exactly when writes were possible.
"""

from collections.abc import Sequence

import msgspec
from msgspec import field
from msgspec.structs import replace

from checkerq.errors import Unavailable
from checkerq.model import Entry, Outage, Record
from checkerq.storage.engine.tables import CATALOGUE, Tables

KIND, KEY = "database", "uptime"
GAP = 2.5
"""A server that has not written for this many seconds is taken to have an outage."""
TOLERANCE = 2.0
"""A machine's clock that differs from the agreed time by more than this is reported."""
ADOPT_AFTER = 300.0
"""When the machines' clocks have differed from it for this long, they are taken to be right."""
_KEPT = 20


class Presence(Record, frozen=True, array_like=True):
    seen_at: float
    skew: float
    """How far its machine's clock is ahead of the time that the servers agree on."""


class Uptime(Record, frozen=True):
    latest: float = 0.0
    servers: dict[str, Presence] = field(default_factory=dict)
    outages: tuple[Outage, ...] = ()
    ahead_since: float | None = None
    lead: float = 0.0
    """How far the agreed time is ahead of the calendar, because it can never jump back."""

    @property
    def skew(self) -> float:
        """Of two middle values it takes the smaller, so that one clock cannot outvote one other."""
        skews = sorted(presence.skew for presence in self.servers.values())
        return min(skews[(len(skews) - 1) // 2], skews[len(skews) // 2], key=abs)

    def check_ins_since(self, before: "Uptime") -> dict[str, float]:
        """The servers that have written since then, and the times that they gave."""
        return {n: p.seen_at for n, p in self.servers.items() if p != before.servers.get(n)}

    def outages_at(self, now: float) -> list[Outage]:
        """Including those that have begun since this was written."""
        silent = [p.seen_at for p in self.servers.values() if now - p.seen_at > GAP]
        found = [*self.outages, *([Outage(min(silent), now, False)] if silent else [])]
        if self.latest and (now - self.latest > GAP or not self.servers) and now > self.latest:
            found.append(Outage(self.latest, now, True))
        return found

    def written_by(self, server: str, presence: Presence, troubles: Sequence[Outage]) -> "Uptime":
        now = presence.seen_at
        servers = {name: p for name, p in self.servers.items() if now - p.seen_at <= GAP}
        outages = _most_relevant([*self.outages_at(now), *troubles])
        servers |= {server: presence}
        return replace(self, latest=max(now, self.latest), servers=servers, outages=outages)

    def with_lead(self) -> "Uptime":
        if self.skew >= -TOLERANCE:
            return replace(self, ahead_since=None, lead=0.0)
        since = self.ahead_since or self.latest
        lead = -self.skew if self.latest - since >= ADOPT_AFTER else 0.0
        return replace(self, ahead_since=since, lead=lead)

    def left_by(self, server: str, now: float) -> "Uptime":
        stayed = self.written_by(server, Presence(now, 0), [Outage(now, now, False)])
        return replace(stayed, servers={k: v for k, v in stayed.servers.items() if k != server})


class Watch:
    """What one process knows of one pool's uptime."""

    def __init__(self) -> None:
        self.known: Uptime | None = None
        """None in a process that is not a server, which then credits no outage."""
        self.joining = False
        """True while a server does not know the agreed time, and so must not write."""
        self.failure: str | None = None
        """Why this server's last write of the time failed, if it did."""
        self.troubles: list[Outage] = []
        """Short outages that only this server knows of, until its next write."""

    def require_time(self) -> None:
        if self.joining:
            raise Unavailable("This server has not yet been able to read the time from storage.")

    def outages(self, tables: Tables, now: float) -> Sequence[Outage]:
        """The writer asks this before it applies any timeout."""
        if (known := self.known) is None:
            return ()
        if now - known.latest > GAP:
            # This server has been away. Others may have kept the pool served.
            known = read(next(iter(tables.entries(CATALOGUE, KIND, [KEY])), None))
        return [*known.outages_at(now), *self.troubles]

    def note_trouble(self, start: float, end: float) -> None:
        """A claim may have been stored though its caller was told that it failed."""
        if self.known is not None:
            self.troubles = [Outage(min([start, *(t.start for t in self.troubles)]), end, False)]


def read(entry: Entry | None) -> Uptime:
    return msgspec.msgpack.decode(entry.value, type=Uptime) if entry else Uptime()


def as_entry(uptime: Uptime) -> Entry:
    return Entry(KIND, KEY, msgspec.msgpack.encode(uptime))


def _most_relevant(outages: list[Outage]) -> tuple[Outage, ...]:
    """Leases need the latest outages, and retention the longest."""
    by_end = sorted(set(outages), key=lambda outage: outage.end)
    total = [outage for outage in by_end if outage.total]
    longest = sorted(total, key=lambda outage: outage.end - outage.start)
    kept = {*by_end[-_KEPT:], *total[-_KEPT:], *longest[-_KEPT:]}
    return tuple(outage for outage in by_end if outage in kept)
