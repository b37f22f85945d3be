"""What a run records. Times are Unix seconds, on the machine's true clock."""

import math
from enum import StrEnum

from msgspec import Struct, field

ILL_BEHAVED = "ill-behaved"
"""A submission with this in its mark defeats every checker that takes it."""
MAX_TRIES = 13
"""How often an ill-behaved submission may be handed out after the last fault.

This is the three default attempts, and the ten failures that a server may excuse.
"""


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
    DOWNLOAD = "download"
    LOGIN = "login"
    PUSH = "push"
    """The server's call to a push grader. `sent` holds the grader's reply."""
    FORBIDDEN = "forbidden"
    """A call with a revoked key, or without the role that it needs."""


class Item(Struct, frozen=True, gc=False):
    """A message or a submission, as it appeared in one call or callback."""

    mark: str
    """The start of its body, which is unique in the run."""
    id: str = ""
    token: str = ""
    result: str | None = None
    """In a submit call, the result that a `checkerq worker` must compute."""
    digest: str | None = None
    """Of the whole body. None if the body was not shown."""
    file: str | None = None
    """The digest of its file, or "" if it has no file. None if that was not shown."""
    state: str = ""
    """Its final state, with the cause unless that is SUCCESS. Empty if it has not ended."""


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
    last: bool = False
    """Whether it stands for the final read, which XQueue's protocol does not have."""


class Fault(Struct, frozen=True):
    kind: str
    target: str
    start: float
    end: float


class Stay(Struct):
    """A time during which a queue was certainly in one SQLite file."""

    project: str
    queue: str
    file: str
    start: float
    end: float = math.inf


class WriteAheadLog(Struct):
    written: dict[int, float] = field(default_factory=dict)
    """When each tag was first written."""
    syncs: list[tuple[float, float]] = field(default_factory=list)
    """When each successful sync began and ended."""


class History(Struct):
    calls: list[Call] = field(default_factory=list)
    callbacks: list[Callback] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)
    troubles: list[str] = field(default_factory=list)
    """Tracebacks in the servers' logs, and waits that timed out."""
    complete: bool = False
    """Whether the queues were emptied and the final reads were completed."""
    load_ended: float = 0.0
    stays: list[Stay] = field(default_factory=list)
    logs: dict[str, WriteAheadLog] | None = None
    """By the name of the SQLite file. None if syncs were not observed."""
