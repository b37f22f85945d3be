"""The records that every layer shares. Times are Unix seconds.

Drivers store these by field name: add fields with defaults, and never rename one.
"""

import hashlib
from collections.abc import Callable
from enum import StrEnum
from functools import lru_cache

from msgspec import Struct

REF_LENGTH = 16


class Record(Struct, frozen=True, omit_defaults=True, gc=False):
    """Immutable, and free of reference cycles."""


class QueueKey(Record, frozen=True, array_like=True, order=True):
    project: str
    name: str

    @property
    def ref(self) -> str:
        """The prefix of every message and claim id, by which an id leads to its queue."""
        return _digest(self.name)


@lru_cache(maxsize=4096)
def _digest(name: str) -> str:
    return hashlib.blake2b(name.encode(), digest_size=REF_LENGTH // 2).hexdigest()


class Queue(Record, frozen=True):
    key: QueueKey
    metadata: bytes
    """A JSON object."""


class Entry(Record, frozen=True):
    """A small stored thing that is no message: part of the catalogue, or attached to a queue."""

    kind: str
    key: str
    value: bytes
    alias: str | None = None
    """A second key to find it by."""
    group: str | None = None
    due_at: float | None = None
    """When a background duty should look at it."""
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
    """Settled and shown nowhere. It is kept only for its deliveries or its idempotency key."""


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
    """How long the message outlives the claim, at least."""
    holder: str = ""
    """The account that made the claim."""
    label: str = ""
    """What the holder calls itself."""
    deadline: float | None = None
    """No renewal takes it past this."""
    term: float = 0.0
    """The length that it was made with."""


class Attempt(Record, frozen=True):
    label: str
    started_at: float
    ended_at: float
    ending: Ending
    error: str = ""
    progress: int = 0
    """How long the message's progress was when this ended."""


class Outcome(Record, frozen=True):
    at: float
    body: bytes | None = None
    reason: Reason | None = None


class Delivery(Record, frozen=True):
    """Someone to tell when the message is settled."""

    kind: str
    """Names the sender."""
    target: str
    place: str
    """What it shares with other deliveries when the far end is slow, such as a URL's origin."""
    base_url: str = ""
    """How the far end knows this server."""
    options: bytes = b""
    """Belongs to the sender."""
    even_if_superseded: bool = False
    pauses: tuple[float, ...] | None = None
    """The wait before each retry, in place of the server's back-off."""

    due_at: float | None = None
    """None until the message is settled, and again once the delivery has ended."""
    since: float = 0.0
    tries: int = 0
    delivered: bool = False
    error: str = ""

    @property
    def failed(self) -> bool:
        return self.due_at is None and self.tries > 0 and not self.delivered


class Message(Record, frozen=True, kw_only=True):
    """The one record. A poster fills in the first two groups; the store keeps the rest."""

    id: str
    queue: QueueKey
    body: bytes
    encoding: Encoding = Encoding.JSON
    created_at: float
    expires_at: float
    """The end of its life while open, and of its retention once settled."""

    visible_at: float = 0.0
    client_id: str = ""
    owner: str | None = None
    background: bool = False
    """Background messages take turns together, as one owner, and every other round."""
    priority: int = 0
    lane: str = ""
    idempotency_key: str | None = None
    supersede_key: str | None = None
    max_failures: int | None = None
    retention: float | None = None
    """How long it is kept once settled. With None it vanishes instead of being settled."""
    deliveries: tuple[Delivery, ...] = ()
    origin: str | None = None
    """The queue that it left as a dead letter."""
    notes: bytes = b""
    """Belongs to the layer that posted the message."""

    status: Status = Status.READY
    sequence: int = 0
    rank: int = 0
    claim: Claim | None = None
    """The live claim, or a lapsed one that nobody has taken over."""
    handouts: int = 0
    failures: int = 0
    attempts: tuple[Attempt, ...] = ()
    progress: tuple[bytes, ...] = ()
    """What its holders have reported along the way."""
    outcome: Outcome | None = None
    version: int = 0
    queue_uid: int = 0
    """The queue's name within its pool. A move, or making the queue again, changes it."""

    @property
    def turn(self) -> str | None:
        """Whose turn it takes up."""
        return "" if self.background else self.owner or None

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

    def serves(self, lane: str) -> bool:
        return not lane or (self.accepts is not None and self.accepts(lane))


class Listing(Record, frozen=True, kw_only=True):
    statuses: tuple[Status, ...]
    limit: int
    after: int = 0
    """Only messages beyond this sequence. 0 starts at the first."""
    backwards: bool = False
    owner: str | None = None
    not_from: str | None = None
    """Leaves out what this client posted. Not for listing backwards."""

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
    """Open ones."""
    bytes: int = 0
    """All that is stored, with settled messages and attached entries."""

    def __add__(self, other: "Usage") -> "Usage":
        return Usage(self.messages + other.messages, self.bytes + other.bytes)

    def __sub__(self, other: "Usage") -> "Usage":
        return Usage(self.messages - other.messages, self.bytes - other.bytes)


class Stats(Record, frozen=True):
    volume: Volume = Volume()
    oldest: Message | None = None
    newest: Message | None = None
    posted: int = 0
    """How many messages the queue has ever been given."""
