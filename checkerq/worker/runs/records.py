"""What the worker, a grader and the run server tell each other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

Limit = Literal["cpu_time", "wall_time", "memory", "processes", "disk", "output"]
MAX_SECONDS = 1e9


@dataclass(frozen=True, kw_only=True)
class Run:
    """How a program ended."""

    status: int
    """Its exit status, or 128 plus the number of the signal that ended it."""
    stdout: bytes
    stderr: bytes
    cpu_time: float
    wall_time: float
    memory: int
    """The most bytes that it held at once."""
    limit: Limit | None
    """The limit that it went over."""

    @property
    def ok(self) -> bool:
        return self.status == 0 and self.limit is None


@dataclass(frozen=True, kw_only=True)
class Request:
    argv: Sequence[str]
    folder: str
    """The folder that it starts in, which must be inside the job's folder."""
    time_limit: float
    wall_time_limit: float | None = None
    cut_off: float | None = None
    """Elapsed seconds after which it is stopped, unless it has mostly waited for a free core."""
    memory_limit: int | None = None
    output_limit: int | None = None
    env: Mapping[str, str] = field(default_factory=dict)
    reads: Sequence[str] = ()
    """Those of the grader's own paths that it may read."""
    keep: bool = True
    """Whether its changes to the folder are kept."""
    seen_at: str | None = None
    """Where it sees the folder, if not at the folder's own path."""
    large_stack: bool = False

    def is_late(self, elapsed: float, delay: float) -> bool:
        """`delay` is the time spent waiting for a core, which must not fail an answer."""
        counted = elapsed - delay
        if self.cut_off and elapsed > self.cut_off and counted > self.cut_off / 2:
            return True
        return counted > (self.wall_time_limit or 0)


@dataclass(frozen=True, kw_only=True)
class Rules:
    """What the worker allows each run. A grader cannot change them."""

    bubblewrap: str | None = None
    """The path of `bwrap`, or None to run programs with no sandbox."""
    refusal: str = ""
    """Why nothing can be run, if that is so."""
    toolchain: Sequence[str] = ()
    readable: Sequence[str] = ()
    """What the grader can read, and so may let a run read."""
    hidden: Sequence[str] = ()
    """The grader's paths. They are covered if they lie inside a path that a run can read."""
    env: Mapping[str, str] = field(default_factory=dict)
    cgroups: Sequence[str] = ()
    memory: int | None = None
    processes: int = 128
    disk: int = 256 << 20
    output: int = 16 << 20
