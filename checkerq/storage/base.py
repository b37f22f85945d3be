"""The storage contract. `tests/storage/contract/` holds every driver to it."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Collection, Sequence
from typing import TYPE_CHECKING, TypeVar

from checkerq.model import ClaimRequest, Listing, Message, Queue, QueueKey, Stats, Usage

if TYPE_CHECKING:
    from checkerq.storage.engine.attachments import Attachments

T = TypeVar("T")

EXACT_COUNT = 10_000
"""Counts above this may be a few seconds old."""

Change = Callable[[Message, float], Message | None]
"""Given a message and the time, returns its next state, or None to remove it.

It may raise an `Error` to refuse. It must be pure: it runs off the event loop, and again
whenever another writer got there first.
"""


class Store(ABC):
    """Queues and their messages.

    Every call sees messages as `lifecycle.as_of` makes them at that moment, whether or not
    `sweep` has run. A write that returns is on disk. A call that cannot reach storage raises
    `Unavailable` within 5 seconds. A missing queue reads as empty.
    """

    @abstractmethod
    async def ping(self) -> None:
        """Connect if need be, and check that the catalogue or some pool answers."""

    @abstractmethod
    async def close(self) -> None:
        """Finish the writes under way and disconnect."""

    @abstractmethod
    async def put_queue(self, key: QueueKey, edit: Callable[[bytes | None], bytes]) -> bool:
        """Atomically set the metadata to `edit(current)`. True if that created the queue.

        The key "_flavor" in the metadata says which pools may hold the queue.
        """

    @abstractmethod
    async def get_queue(self, key: QueueKey) -> Queue | None: ...

    @abstractmethod
    async def find_queue(self, project: str, ref: str) -> QueueKey | None:
        """The project's queue with this `QueueKey.ref`."""

    @abstractmethod
    async def list_queues(self, project: str, after: str, limit: int) -> list[Queue]:
        """Queues whose names follow `after`, in code point order."""

    @abstractmethod
    async def delete_queue(self, key: QueueKey) -> None:
        """Remove the queue and all its messages at once."""

    @abstractmethod
    async def post(self, key: QueueKey, messages: Sequence[Message]) -> list[Message]:
        """Store all of `messages` or none, creating the queue if need be.

        Messages become visible in sequence order. One whose idempotency key is already in
        the queue is not stored, and the earlier message is returned in its place. A batch that
        starts with a settled message is all a repeat if that one is, and only it is returned.
        """

    @abstractmethod
    async def claim(self, key: QueueKey, request: ClaimRequest) -> list[Message]:
        """Claim ready messages in serving order. Empty only if there is none to claim."""

    @abstractmethod
    async def change(self, key: QueueKey, message_id: str, change: Change) -> Message | None:
        """Atomically apply `change`. Returns the new state; None if removed or not there."""

    @abstractmethod
    async def get(self, key: QueueKey, ids: Sequence[str]) -> list[Message]:
        """Those of the messages that exist, settled ones too, in the order asked."""

    @abstractmethod
    async def list_messages(self, key: QueueKey, listing: Listing) -> list[Message]:
        """One page, in sequence order."""

    @abstractmethod
    async def held_by(self, key: QueueKey, claim_id: str) -> list[Message]:
        """The messages under a live claim, in sequence order."""

    @abstractmethod
    async def rivals(self, project: str, supersede_key: str, of: str = "") -> list[Message]:
        """The open messages with this supersede key, in any queue of the project.

        Empty if the message with the id `of` is the only one.
        """

    @abstractmethod
    async def stats(self, key: QueueKey) -> Stats:
        """Covers open messages only."""

    @abstractmethod
    async def length(self, key: QueueKey) -> int:
        """How many messages are ready."""

    @abstractmethod
    async def position(self, message: Message) -> int:
        """1 plus the ready messages ahead of it, in its own lane and in the lane ""."""

    @abstractmethod
    async def due_deliveries(self, room: Callable[[str, str], int]) -> list[Message]:
        """Messages with a delivery due: up to `room(project, place)` for each, from each pool."""

    @abstractmethod
    async def undelivered(self, project: str, failed: bool, limit: int) -> list[Message]:
        """Messages whose deliveries are pending, or have failed for good."""

    @abstractmethod
    async def attached(
        self,
        key: QueueKey,
        message_id: str,
        use: Callable[["Attachments"], Awaitable[T]],
        *,
        create: bool = False,
    ) -> T | None:
        """Make one call on what is attached to a message. None if there is no such queue."""

    @abstractmethod
    async def count_queues(self, project: str) -> int: ...

    @abstractmethod
    async def usage(self, project: str, with_bytes: bool) -> Usage:
        """What the project holds on the pools that answer. It reads all of it, so ask seldom."""

    @abstractmethod
    async def claimable(self, keys: Collection[QueueKey]) -> list[tuple[QueueKey, str]]:
        """The (queue, lane) pairs among `keys` that hold a ready message."""

    @abstractmethod
    async def versions(self, wanted: Collection[tuple[QueueKey, str]]) -> dict[str, int]:
        """The version of each (queue, message id) that exists, by id. It reads no bodies."""

    @abstractmethod
    async def sweep(self) -> bool:
        """Do a bounded share of the work that time has made due. True if more is waiting."""
