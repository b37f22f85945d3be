"""What a run records. Times are Unix seconds, on the clock that the servers use."""

from enum import StrEnum

from msgspec import Struct, field


class Outcome(StrEnum):
    SUCCEEDED = "succeeded"
    FAILED = "failed"
    """It certainly had no effect."""
    UNKNOWN = "unknown"
    """It may take effect, even after the call has ended."""


class Kind(StrEnum):
    SUBMIT = "submit"
    POST = "post"
    LEASE = "lease"
    """A Zaqar claim is also recorded as a lease."""
    EXTEND = "extend"
    RELEASE = "release"
    RESULT = "result"
    DELETE = "delete"
    READ = "read"
    PAGE = "page"
    COUNT = "count"


class Item(Struct, frozen=True, gc=False):
    """A message or a submission, as it appeared in one call or callback."""

    mark: str
    """Its body, which is unique in the run."""
    id: str = ""
    token: str = ""
    result: str | None = None


class Call(Struct, gc=False):
    kind: Kind
    project: str
    queue: str
    sent: tuple[Item, ...] = ()
    got: tuple[Item, ...] = ()
    start: float = 0.0
    end: float = 0.0
    outcome: Outcome = Outcome.UNKNOWN
    status: int = 0
    """0 if there was no reply."""
    seconds: float = 0.0
    """The length of a lease or an extension."""
    actor: str = ""
    limit: int = 0
    """The size of a full page."""
    last: bool = False
    """Whether this is one of the final reads, made after the queues were emptied."""


class Callback(Struct, frozen=True, gc=False):
    project: str
    item: Item


class Fault(Struct, frozen=True):
    kind: str
    target: str
    start: float
    end: float


class History(Struct):
    calls: list[Call] = field(default_factory=list)
    callbacks: list[Callback] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)
    troubles: list[str] = field(default_factory=list)
    """Tracebacks in the servers' logs, and waits that timed out."""
    complete: bool = False
    """Whether the queues were emptied and the final reads were completed."""
