"""The records that every layer shares. Times are Unix seconds.

Drivers store these by field name: add fields with defaults, and never rename one.
"""

import hashlib
import unicodedata
from collections.abc import Callable
from enum import StrEnum
from functools import lru_cache

from msgspec import Struct

REF_LENGTH = 16
CLAIM_BYTES = 8 << 20
SUMMARY_SECONDS = 400 * 86_400


class Record(Struct, frozen=True, omit_defaults=True, gc=False):
    """Immutable, and free of reference cycles."""


class QueueKey(Record, frozen=True, array_like=True, order=True):
    project: str
    name: str

    @property
    def ref(self) -> str:
        """A hash of the name. Message and claim ids start with it, so an id finds its queue."""
        return _digest(self.name)


@lru_cache(maxsize=4096)
def _digest(name: str) -> str:
    return hashlib.blake2b(name.encode(), digest_size=REF_LENGTH // 2).hexdigest()


def canonical_owner(owner: str) -> str:
    """Owners that differ only in Unicode composition are one owner."""
    return unicodedata.normalize("NFC", owner)


class Queue(Record, frozen=True):
    key: QueueKey
    metadata: bytes
    """A JSON object."""


class Entry(Record, frozen=True):
    """A small key-value record that belongs to the catalogue or to one queue."""

    kind: str
    key: str
    value: bytes
    alias: str | None = None
    """A second key by which the entry can be found."""
    group: str | None = None
    due_at: float | None = None
    """When a background task should next process the entry."""
    scope: int = 0
    """The uid of its queue, or 0 in the catalogue. The store sets this and `version`."""
    version: int = 0


class Encoding(StrEnum):
    JSON = "json"
    MSGPACK = "msgpack"


class Status(StrEnum):
    READY = "ready"
    DELAYED = "delayed"
    CLAIMED = "claimed"
    SUCCEEDED = "succeeded"
    FAILED = "failed"
    ABANDONED = "abandoned"
    SPENT = "spent"
    """Settled and hidden from clients. It is kept for its deliveries, key or summary."""


OPEN = (Status.READY, Status.DELAYED, Status.CLAIMED)


class Reason(StrEnum):
    """Why a message was abandoned."""

    ATTEMPTS = "attempts"
    AGE = "age"
    SUPERSEDED = "superseded"
    CANCELLED = "cancelled"


class Ending(StrEnum):
    """How one claim on a message ended."""

    LAPSED = "lapsed"
    OVERRAN = "overran"
    RELEASED = "released"
    FAILED = "failed"
    SETTLED = "settled"


class Claim(Record, frozen=True):
    id: str
    started_at: float
    renewed_at: float
    expires_at: float
    grace: float
    """The message is kept for at least this many seconds after the claim expires."""
    holder: str = ""
    """The account that made the claim."""
    label: str = ""
    """The name that the holder gave for itself."""
    deadline: float | None = None
    """No renewal can extend the claim beyond this time."""
    term: float = 0.0
    """The duration in seconds that was first requested for the claim."""
    unacknowledged: bool = False
    """Whether its holder promised to confirm that it has received it, and has not yet."""


class Attempt(Record, frozen=True):
    label: str
    started_at: float
    ended_at: float
    ending: Ending
    error: str = ""
    progress: int = 0
    """How many progress reports the message had when this attempt ended."""
    claim_id: str = ""
    """Set while this is a lapse that counted as a failure, and so can still be excused."""


class Outage(Record, frozen=True, array_like=True):
    """A time in which a server could not write to a pool, or was not running."""

    start: float
    end: float
    total: bool
    """Whether that was so for every server."""


class Suspensions(Record, frozen=True):
    """The times in which a project was suspended. To its messages, each one is an outage."""

    since: float | None = None
    """When the present one began, if there is one."""
    past: tuple[Outage, ...] = ()
    revision: int = 0
    """It rises with each change, so that a late write cannot undo a newer one."""


class Finished(Record, frozen=True):
    """What the monthly figures need to know of a message that has just been settled."""

    queue: QueueKey
    at: float
    status: Status
    reason: Reason | None
    run_seconds: float | None
    """The length of all its attempts, or None if it was never claimed."""


class Outcome(Record, frozen=True):
    at: float
    body: bytes | None = None
    reason: Reason | None = None
    status: Status | None = None
    """The status that it was settled with. It is set once the message is reduced to its summary."""


class Retention(Record, frozen=True, array_like=True):
    """The least times for which a queue keeps what is settled, in seconds."""

    messages: float = 0
    summaries: float = 0


class Delivery(Record, frozen=True):
    """A notification, such as a callback, that is sent when the message is settled."""

    kind: str
    """Selects the sender that makes the delivery."""
    target: str
    place: str
    """The receiver, such as a URL's origin. Deliveries to one place share a concurrency limit."""
    base_url: str = ""
    """The URL at which the receiver reaches this server."""
    options: bytes = b""
    """Data that only the sender reads."""
    even_if_superseded: bool = False
    pauses: tuple[float, ...] | None = None
    """The seconds to wait before each retry. They replace the server's back-off."""

    due_at: float | None = None
    """The time of the next try. None before the message is settled and after the last try."""
    since: float = 0.0
    tries: int = 0
    delivered: bool = False
    error: str = ""

    @property
    def failed(self) -> bool:
        return self.due_at is None and self.tries > 0 and not self.delivered


class Part(Record, frozen=True, array_like=True):
    """Large content that is stored apart from its message's record. It is never changed."""

    name: str
    """BODY or RESULT, or PROGRESS or DETAILS followed by a slash and more."""
    token: int
    """The number by which the driver finds it."""
    size: int


BODY, RESULT, PROGRESS, DETAILS = CONTENT = ("body", "result", "progress", "details")
"""The kinds of content that may be stored as parts."""
EVENTS_PER_PART = 32


class Message(Record, frozen=True, kw_only=True):
    """The poster fills in the first two groups of fields, and the store maintains the third."""

    id: str
    queue: QueueKey
    body: bytes
    encoding: Encoding = Encoding.JSON
    created_at: float
    expires_at: float
    """When an open message expires, or when the retention of a settled message ends."""

    visible_at: float = 0.0
    client_id: str = ""
    owner: str | None = None
    background: bool = False
    """All background messages count as one owner, who gets a turn in every second round."""
    priority: int = 0
    lane: str = ""
    idempotency_key: str | None = None
    supersede_key: str | None = None
    max_failures: int | None = None
    retention: float | None = None
    """Seconds that it is kept once settled. With None, it is removed instead of being settled."""
    summary_retention: float = SUMMARY_SECONDS
    """If it has an owner, its summary is kept for this many seconds once it is settled."""
    follows: int | None = None
    """It is posted only if its owner's newest message has this sequence, or with 0, is none."""
    deliveries: tuple[Delivery, ...] = ()
    origin: str | None = None
    """For a dead letter, the name of the queue that it came from."""
    notes: bytes = b""
    """Data that only the layer that posted the message reads."""
    details: tuple[tuple[str, bytes], ...] = ()
    """Named values of the layer that posted it. Unlike `notes`, they may be large. Set once."""
    summary: bytes = b""
    """A few facts about its outcome. They stay, with `notes`, after its retention has ended."""

    status: Status = Status.READY
    sequence: int = 0
    rank: int = 0
    number: int = 0
    """How many messages its owner has posted up to it, without background ones. 0 is unknown."""
    claim: Claim | None = None
    """The live claim, or a lapsed one that nobody has taken over."""
    handouts: int = 0
    """How many times the message has been claimed."""
    failures: int = 0
    excuses: int = 0
    """How many failures were not counted, because the fault may have lain elsewhere."""
    credited_at: float = 0.0
    """Its deadlines have been put off for all outages up to this time."""
    attempts: tuple[Attempt, ...] = ()
    progress: tuple[bytes, ...] = ()
    """The progress reports that the holders of its claims have sent."""
    outcome: Outcome | None = None
    version: int = 0
    queue_uid: int = 0
    """The queue's id within its pool. It changes when the queue is moved or created again."""
    parts: tuple[Part, ...] = ()
    """The content that has not been loaded. Its own fields are empty until `Store.load`."""

    @property
    def size(self) -> int:
        """The bytes of its content, whether loaded or not."""
        size = len(self.body) + len(self.notes)
        if self.outcome is not None and self.outcome.body:
            size += len(self.outcome.body)
        if self.details or self.parts:
            size += sum(len(value) for _, value in self.details) + sum(p.size for p in self.parts)
        return size

    @property
    def progress_count(self) -> int:
        """The length of its progress. Unless that is loaded, `progress` holds only the end."""
        apart = sum(part.name.startswith(PROGRESS) for part in self.parts)
        return apart * EVENTS_PER_PART + len(self.progress)

    def detail(self, name: str) -> bytes | None:
        if any(part.name == f"{DETAILS}/{name}" for part in self.parts):
            raise LookupError(f"The detail {name} has not been loaded.")
        return next((value for known, value in self.details if known == name), None)

    @property
    def turn(self) -> str | None:
        """The owner that fair ordering counts it for: "" if background, None if it has none."""
        return "" if self.background else canonical_owner(self.owner) if self.owner else None

    @property
    def is_reduced(self) -> bool:
        """Whether its retention has ended, and little more than its summary is left."""
        return self.outcome is not None and self.outcome.status is not None

    @property
    def is_submission(self) -> bool:
        """Only a submission has a limit on its failures. Leasing a plain message sets none."""
        return self.max_failures is not None

    @property
    def live_claim(self) -> Claim | None:
        return self.claim if self.status is Status.CLAIMED else None


class ClaimRequest(Record, frozen=True, kw_only=True):
    id: str
    limit: int
    ttl: float
    grace: float
    max_age: float | None = None
    """Grace never extends a message's life beyond this age."""
    max_run: float | None = None
    """Renewals never keep the claim for longer than this."""
    holder: str = ""
    label: str = ""
    accepts: Callable[[str], bool] | None = None
    """Says which lanes the caller can serve. The lane "" is always served."""
    unacknowledged: bool = False
    max_bytes: int = CLAIM_BYTES
    """After its first message, it takes none that would bring their size above this."""

    def serves(self, lane: str) -> bool:
        return not lane or (self.accepts is not None and self.accepts(lane))


class Listing(Record, frozen=True, kw_only=True):
    statuses: tuple[Status, ...]
    limit: int
    after: int = 0
    """The listing starts after this sequence number. 0 starts at the first message."""
    backwards: bool = False
    owner: str | None = None
    not_from: str | None = None
    """Leaves out the messages that this client posted. It cannot be used with `backwards`."""

    @property
    def start(self) -> int:
        return self.after or (2**63 - 1 if self.backwards else 0)


class Volume(Record, frozen=True):
    ready: int = 0
    delayed: int = 0
    claimed: int = 0

    @property
    def total(self) -> int:
        return self.ready + self.delayed + self.claimed


class Usage(Record, frozen=True):
    messages: int = 0
    """The number of open messages."""
    bytes: int = 0
    """The size of all that is stored, including settled messages and attachments."""

    def __add__(self, other: "Usage") -> "Usage":
        return Usage(self.messages + other.messages, self.bytes + other.bytes)

    def __sub__(self, other: "Usage") -> "Usage":
        return Usage(self.messages - other.messages, self.bytes - other.bytes)


class Stats(Record, frozen=True):
    volume: Volume = Volume()
    oldest: Message | None = None
    newest: Message | None = None
    posted: int = 0
    """How many messages have ever been posted to the queue."""
