"""What a database must do for the engine. Every method blocks, and runs off the event loop."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from contextlib import AbstractContextManager

from msgspec import Struct

from checkerq.model import Message, Queue, QueueKey, Status


class Raced(Exception):
    """Another writer got there first and nothing was written. The engine tries again."""


class Line(Struct):
    """The messages of one lane and priority, among which owners take turns."""

    lane: str
    priority: int
    round: int = 0
    top_rank: int = 0


class QueueState(Struct):
    """What the engine keeps for a queue besides its metadata."""

    key: QueueKey
    uid: int
    last_sequence: int
    last_client: str = ""
    unowned_rank: int = 0
    lines: list[Line] = []
    version: int = 0

    @property
    def lanes(self) -> set[str]:
        return {line.lane for line in self.lines}


Swap = tuple[Message, Message | None]
"""A message as it was read, and what replaces it: None removes it."""

ReadyScan = tuple[int, str, int]
"""A queue's uid, a lane, and how many messages to read."""


class Tables(ABC):
    """Stores records as given and finds them by index; it holds no rules.

    A method that takes many things should make one round trip. Queues are named by uid
    once they have been looked up.
    """

    single_writer: bool
    """True if a transaction excludes all other writers, so that all writes can share one.

    Otherwise only posts and queue changes use transactions, and `swap` must be safe alone.
    """

    @abstractmethod
    def connection(self) -> AbstractContextManager[object]:
        """Surrounds all other calls on this thread, and turns outages into `Unavailable`.

        On first use it creates or migrates the schema, and refuses a newer one.
        """

    @abstractmethod
    def transaction(self) -> AbstractContextManager[object]:
        """Makes the calls inside atomic and, on leaving, durable."""

    @abstractmethod
    def snapshot(self) -> AbstractContextManager[object]:
        """Makes the reads inside see one moment."""

    @abstractmethod
    def ping(self) -> None: ...

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def queues(self, keys: Collection[QueueKey]) -> dict[QueueKey, QueueState]: ...

    @abstractmethod
    def queue_by_ref(self, project: str, ref: str) -> QueueKey | None: ...

    @abstractmethod
    def metadata(self, key: QueueKey) -> bytes | None: ...

    @abstractmethod
    def list_queues(self, project: str, after: str, limit: int) -> list[Queue]: ...

    @abstractmethod
    def add_queue(self, queue: QueueState, metadata: bytes) -> None:
        """Raises `Raced` if the queue exists."""

    @abstractmethod
    def save_queues(self, queues: Sequence[QueueState], metadata: bytes | None = None) -> None:
        """Write each queue over its previous version, or raise `Raced`."""

    @abstractmethod
    def drop_queue(self, queue: QueueState) -> None:
        """Remove the queue, and leave its messages for `purge`."""

    @abstractmethod
    def purge(self, limit: int) -> bool:
        """Remove up to `limit` messages of dropped queues. True if there may be more."""

    @abstractmethod
    def insert(self, messages: Sequence[Message]) -> None: ...

    @abstractmethod
    def swap(self, swaps: Sequence[Swap]) -> set[str]:
        """Apply each swap whose message is still at the version read. Returns the other ids."""

    @abstractmethod
    def load(self, wanted: Collection[tuple[int, str]]) -> list[Message]:
        """Messages by (queue uid, id), in any order."""

    @abstractmethod
    def versions(self, wanted: Collection[tuple[int, str]]) -> dict[str, int]: ...

    @abstractmethod
    def ready(self, scans: Sequence[ReadyScan]) -> list[Message]:
        """For each scan, its first ready messages by priority (highest first), rank, sequence."""

    @abstractmethod
    def with_ready(self, lanes: Collection[tuple[int, str]]) -> list[tuple[int, str]]:
        """The (queue uid, lane) pairs that hold a ready message."""

    @abstractmethod
    def due(self, uids: Collection[int], now: float, limit: int) -> list[Message]:
        """For each queue, up to `limit` messages with `lifecycle.due_at` <= now, earliest first."""

    @abstractmethod
    def queues_with_due(self, now: float, uids: Collection[int] | None = None) -> list[QueueKey]:
        """The queues, of these or of all, for which `due` would find something."""

    @abstractmethod
    def page(self, uid: int, statuses: Sequence[Status], after: int, limit: int) -> list[Message]:
        """Messages with a sequence above `after`, in sequence order."""

    @abstractmethod
    def newest(self, uid: int, statuses: Sequence[Status]) -> Message | None: ...

    @abstractmethod
    def count(self, uid: int | None, status: Status, limit: int | None) -> int:
        """Counts in one queue or in all, and stops at `limit`."""

    @abstractmethod
    def count_ahead(self, message: Message, lane: str, limit: int | None) -> int:
        """Counts the lane's ready messages that are served before `message`."""

    @abstractmethod
    def by_claim(self, uid: int, claim_id: str) -> list[Message]:
        """The messages stored as claimed by it."""

    @abstractmethod
    def by_idempotency_key(self, wanted: Collection[tuple[int, str]]) -> list[Message]: ...

    @abstractmethod
    def by_supersede_key(self, project: str, key: str) -> list[Message]:
        """Open messages only; those of dropped queues may be among them."""

    @abstractmethod
    def head_rank(self, uid: int, line: Line) -> int | None:
        """The lowest rank among the line's ready messages."""

    @abstractmethod
    def last_ranks(self, owners: Sequence[tuple[int, str, int, str]]) -> list[int | None]:
        """For each (uid, lane, priority, owner), the highest rank among its open messages."""

    @abstractmethod
    def held_lines(self, uid: int) -> set[tuple[str, int]]:
        """The (lane, priority) of claimed and delayed messages. It may scan: it is rarely asked."""
