"""One row of the report, and the rule by which it passes."""

from msgspec import Struct

MAX_WAIT = 0.5
MAX_MEGABYTES = 100

_LINE = "{:34} {:>5} {:>6} {:>8} {:8} {:>8} {:>8} {:>6}  {}"
HEADING = "\n".join(
    (
        f"{'':34} {'second tenant':30} {'server':>8} {'heavy tenant':>15}",
        _LINE.format("", "calls", "errors", "longest", "in", "growth", "time", "errors", "verdict"),
    )
)


class Tally(Struct):
    """What the second tenant saw."""

    calls: int = 0
    errors: list[str] = []
    longest: float = 0.0
    longest_call: str = ""


class Row(Struct, frozen=True, kw_only=True):
    name: str
    second: Tally
    megabytes: float | None
    """None if a process of the server ended."""
    seconds: float
    refusals: int = 0
    """How often the heavy tenant was told to try again later. That alone does not fail a row."""
    failure: str = ""
    """Why the heavy tenant could not finish. Work that was not done proves nothing."""

    def faults(self, max_wait: float = MAX_WAIT) -> list[str]:
        found = [f"second tenant: {error}" for error in self.second.errors[:1]]
        if not self.second.calls:
            found.append("the second tenant made no call")
        if self.second.longest > max_wait:
            found.append("wait")
        if self.megabytes is None:
            found.append("a server process ended")
        elif self.megabytes >= MAX_MEGABYTES:
            found.append("memory")
        if self.failure:
            found.append(f"heavy tenant: {self.failure}")
        return found

    def render(self, max_wait: float) -> str:
        faults = self.faults(max_wait)
        return _LINE.format(
            self.name,
            self.second.calls,
            len(self.second.errors),
            f"{self.second.longest:.2f} s",
            self.second.longest_call,
            "?" if self.megabytes is None else f"{self.megabytes:.0f} MB",
            f"{self.seconds:.1f} s",
            self.refusals + bool(self.failure),
            f"FAIL ({'; '.join(faults)})" if faults else "pass",
        )
