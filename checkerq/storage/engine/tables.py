"""What a database must do for the engine. Every method blocks, and runs off the event loop."""

import heapq
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple

from msgspec import Struct

from checkerq.model import Entry, Listing, Message, Retention, Status, Suspensions, canonical_owner
from checkerq.storage.engine.space import Space

CATALOGUE = 0
"""The scope of entries that belong to no queue."""
UNFENCED, DROPPED = 0, -1
_UNKNOWN_SIZE = 128 << 10


class Raced(Exception):
    """Another writer got there first and nothing was written. The engine tries again."""


class NotHere(Exception):
    """The queue is not in this database, or is fenced. Nothing was written."""


class Line(Struct):
    """The messages of one lane and priority, among which owners take turns."""

    lane: str
    priority: int
    round: int = 0
    """The rank that serving had reached when a post last checked. It never decreases."""
    top_rank: int = 0


class QueueState(Struct):
    """What the engine keeps for a queue. Its name and metadata are in the catalogue."""

    uid: int
    last_sequence: int
    last_client: str = ""
    posted: int = 0
    unowned_rank: int = 0
    lines: list[Line] = []
    version: int = 0
    fence: int = UNFENCED
    """UNFENCED, DROPPED, or the id of the move that has closed the queue to clients."""
    tracked_by: int = 0
    """The id of the move for which writers log their changes, or 0."""
    epoch: int = 0
    """Which of that move's passes will copy the changes that are logged now."""
    retention: Retention = Retention()
    suspensions: Suspensions | None = None

    @property
    def lanes(self) -> set[str]:
        return {line.lane for line in self.lines}


Swap = tuple[Message, Message | None]
"""A message as it was read, and what replaces it: None removes it."""

Turn = tuple[int, int]
"""The rank and the sequence of a message, which order it within its line."""


class ReadyScan(NamedTuple):
    uid: int
    lane: str
    limit: int
    after: Message | None = None
    """The scan starts after this message and stays in its priority. None if `single_writer`."""


class Tables(ABC):
    """Stores records as given and finds them by index; it holds no queue rules.

    A method that takes many items should make one round trip. Every write is durable by the
    time that it, or its transaction, returns. Methods are called from several threads.
    """

    single_writer: bool
    """True if a transaction excludes all other writers, so that all writes can share one.

    Otherwise only posts use transactions, and every other write must be atomic by itself.
    """
    local = False
    """True if statements run in this process. Then call `right_of_way.give_up` before any wait."""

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
        """Makes all the reads inside see the data as it was at one moment."""

    @abstractmethod
    def ping(self) -> None: ...

    @abstractmethod
    def close(self) -> None: ...

    def upkeep(self) -> None:  # noqa: B027
        """Called about once a second, for any maintenance that the driver needs."""

    def shortfalls(self) -> Mapping[str, str]:
        """Which of "durable" and "atomic_batches" this database cannot offer, and why."""
        return {}

    def space(self) -> Space | None:
        """The room on the database's disk, or None if unknown. Every post asks, so be quick."""
        return None

    @abstractmethod
    def queues(self, uids: Collection[int]) -> dict[int, QueueState]:
        """Includes fenced and dropped queues."""

    @abstractmethod
    def put_queue(self, queue: QueueState) -> None:
        """Insert the queue, or overwrite it."""

    @abstractmethod
    def save_queues(self, queues: Sequence[QueueState]) -> None:
        """Write each queue over its previous version, leaving its fence, or raise `Raced`."""

    @abstractmethod
    def set_fence(self, uid: int, expected: int, fence: int) -> bool:
        """If the fence is as expected, change it and advance the queue's version."""

    @abstractmethod
    def dropped_queue(self) -> int | None:
        """Any one queue whose fence is DROPPED."""

    @abstractmethod
    def purge(self, uid: int, limit: int) -> None:
        """Remove up to `limit` of the queue's messages or entries; when none is left, the queue."""

    @abstractmethod
    def entries(self, scope: int, kind: str, keys: Collection[str]) -> list[Entry]: ...

    @abstractmethod
    def entry_range(
        self, scope: int, kind: str, after: str, before: str, limit: int
    ) -> list[Entry]:
        """Entries with keys strictly between the two, in code point order."""

    @abstractmethod
    def count_entries(self, scope: int, kind: str, after: str, before: str) -> int: ...

    @abstractmethod
    def erase_entries(self, scope: int, kind: str, after: str, before: str) -> None: ...

    @abstractmethod
    def entries_by_alias(self, kind: str, alias: str) -> list[Entry]: ...

    @abstractmethod
    def entry_group(self, kind: str, group: str, after: str, limit: int) -> list[Entry]:
        """The catalogue's entries in a group, in key order."""

    @abstractmethod
    def due_entries(self, kind: str, now: float, limit: int) -> list[Entry]:
        """The entries of all scopes with `due_at` <= now, earliest first."""

    @abstractmethod
    def entry_versions(self, scope: int) -> dict[tuple[str, str], int]:
        """The version of each (kind, key)."""

    @abstractmethod
    def swap_entry(self, old: Entry | None, new: Entry | None) -> None:
        """Insert, replace or remove an entry. Raises `Raced` unless `old` is what is stored."""

    @abstractmethod
    def insert(self, messages: Sequence[Message]) -> None: ...

    @abstractmethod
    def erase(self, uid: int, ids: Collection[str]) -> None: ...

    @abstractmethod
    def swap(self, swaps: Sequence[Swap]) -> set[str]:
        """Apply each swap whose message is still at the version read. Returns the other ids."""

    @abstractmethod
    def load(self, wanted: Collection[tuple[int, str]]) -> list[Message]:
        """Messages by (queue uid, id), in any order."""

    @abstractmethod
    def versions(self, wanted: Collection[tuple[int, str]]) -> dict[str, int]: ...

    @abstractmethod
    def version_page(self, uid: int, after: str, limit: int) -> dict[str, int]:
        """The versions of the first messages whose ids follow `after`."""

    @abstractmethod
    def ready(self, scans: Sequence[ReadyScan]) -> list[Message]:
        """For each scan, its first ready messages by priority (highest first), rank, sequence.

        One that another writer takes during the scan may be returned in its new state. MongoDB 8
        does so, because it does not test a partial index's condition on the document it fetches.
        """

    @abstractmethod
    def with_ready(self, lanes: Collection[tuple[int, str]]) -> list[tuple[int, str]]:
        """The (queue uid, lane) pairs that hold a ready message."""

    @abstractmethod
    def due(self, uids: Collection[int], now: float, limit: int) -> list[Message]:
        """For each queue, up to `limit` messages with `lifecycle.due_at` <= now, earliest first."""

    @abstractmethod
    def queues_with_due(self, now: float, uids: Collection[int] | None = None) -> list[int]:
        """The unfenced queues, of these or of all, for which `due` would find something."""

    @abstractmethod
    def page(self, uid: int, listing: Listing) -> list[Message]:
        """Messages in sequence order. It ignores `listing.not_from`."""

    @abstractmethod
    def count(self, uid: int | None, status: Status, limit: int | None) -> int:
        """Counts in one queue or in all unfenced ones, and stops at `limit`."""

    @abstractmethod
    def count_open(self, uids: Collection[int]) -> int: ...

    @abstractmethod
    def open_counts(self) -> dict[tuple[int, str], int]:
        """The number of open messages for each (queue uid, status) that has any."""

    @abstractmethod
    def count_outgoing(self, start: float, end: float) -> int:
        """Counts the messages in unfenced queues with start <= `deliver_at` <= end."""

    @abstractmethod
    def stored_bytes(self, uids: Collection[int]) -> int:
        """The size of these queues' bodies, records and entries' values."""

    @abstractmethod
    def count_ahead(self, message: Message, lane: str, limit: int | None) -> int:
        """Counts the lane's ready messages that are served before `message`."""

    @abstractmethod
    def by_claim(self, uid: int, claim_id: str) -> list[Message]:
        """The messages whose stored status is claimed, under this claim."""

    @abstractmethod
    def by_idempotency_key(self, wanted: Collection[tuple[int, str]]) -> list[Message]: ...

    @abstractmethod
    def by_supersede_key(self, project: str, key: str) -> list[Message]:
        """Open messages only."""

    @abstractmethod
    def destinations(self, after: str, before: str, until: float) -> list[str]:
        """Each `deliver_to` in this range that has a `deliver_at` <= until, by one seek each."""

    @abstractmethod
    def outgoing(self, destination: str, start: float, end: float, limit: int) -> list[Message]:
        """Its messages in unfenced queues with start <= `deliver_at` <= end, earliest first."""

    @abstractmethod
    def head_rank(self, uid: int, line: Line) -> int | None:
        """The lowest rank among the line's ready messages, from its round on."""

    @abstractmethod
    def last_ranks(self, owners: Sequence[tuple[int, str, int, str]]) -> list[int | None]:
        """For each (uid, lane, priority, owner), the highest rank among its open messages."""

    @abstractmethod
    def held_lines(self, uid: int) -> set[tuple[str, int]]:
        """The (lane, priority) of claimed and delayed messages. Rarely called, so it may scan."""

    # The methods below are optional. With their defaults a driver keeps every message whole, which
    # is correct, but makes each call cost as much as the bodies that it touches.

    def parts(self, tokens: Collection[int]) -> dict[int, bytes]:
        """The values of those parts that exist.

        To keep parts, pass each message through `rows.Writes` in `insert` and `swap`, and store
        what it collects atomically with the records.
        """
        return {}

    def purge_parts(self, max_bytes: int) -> None:  # noqa: B027
        """Delete about this many bytes of the parts that no message uses any more."""

    def insert_entries(self, entries: Sequence[Entry]) -> None:
        """Insert entries that do not exist yet. They need not appear together."""
        for entry in entries:
            self.swap_entry(None, entry)

    def has_unused_parts(self) -> bool:
        return False

    def message_sizes(self, uid: int, after: str, limit: int) -> dict[str, int]:
        """The bytes that `load` would read for each of the first ids that follow `after`."""
        return dict.fromkeys(self.version_page(uid, after, limit), _UNKNOWN_SIZE)

    def entry_kinds(self, scope: int) -> list[str]:
        return sorted({kind for kind, _ in self.entry_versions(scope)})

    def entry_sizes(
        self, scope: int, kind: str, after: str, before: str, limit: int
    ) -> dict[str, int]:
        """As `entry_range`, but only each key and the size of its value, in key order."""
        sizes: dict[str, int] = {}
        # A few at a time, because each value may be a chunk of a file.
        while page := self.entry_range(scope, kind, after, before, min(16, limit - len(sizes))):
            sizes |= {entry.key: len(entry.value) for entry in page}
            after = page[-1].key
            if len(sizes) >= limit:
                break
        return sizes

    def count_in_line(
        self, uid: int, line: Line, after: Turn, before: Turn, limit: int
    ) -> tuple[int, Turn]:
        """Count the line's first ready messages strictly between two turns, up to `limit`.

        Also returns the turn of the last one counted, or `after` if there is none.
        """
        raise NotImplementedError

    def by_supersede_keys(self, project: str, keys: Collection[str]) -> list[Message]:
        """As `by_supersede_key`. A driver may override it to save round trips."""
        return [message for key in keys for message in self.by_supersede_key(project, key)]

    def newest_owned(self, owners: Collection[tuple[int, str]]) -> list[Message]:
        """The message with the highest sequence of each (uid, owner) that has any."""
        return [
            message
            for uid, owner in owners
            for message in self.page(
                uid, Listing(statuses=tuple(Status), limit=1, backwards=True, owner=owner)
            )
        ]

    def owned(self, uid: int, after: str, limit: int) -> list[tuple[str, Message]]:
        """The first messages by owner and then sequence, whose owners follow `after`.

        Each comes with the owner under which it is indexed, and may lack its body.
        """
        first: list[tuple[str, int, Message]] = []
        last = 0
        while page := self.page(uid, Listing(statuses=tuple(Status), limit=100, after=last)):
            found = [(canonical_owner(m.owner), m.sequence, m) for m in page if m.owner]
            first = heapq.nsmallest(limit, first + [item for item in found if item[0] > after])
            last = page[-1].sequence
        return [(owner, message) for owner, _, message in first]
