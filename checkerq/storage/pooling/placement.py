"""A queue's entry in the catalogue: its metadata, where its messages are, and any move."""

from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from checkerq.model import Entry, QueueKey, Record
from checkerq.storage.kinds import EntryKind

NO_METADATA = b"{}"
_SEPARATOR = "\n"
"""No project name contains this character, and it sorts before all that a name may contain."""


class Location(NamedTuple):
    pool: str
    uid: int


class Move(Record, frozen=True):
    pool: str
    uid: int = 0
    """The uid of the new copy, which also identifies this attempt. 0 until a server starts it."""
    held_until: float = 0.0
    """After this time the server that runs the move is assumed dead, and another may take over."""
    copied: int = 0
    total: int = 0


class Placement(Record, frozen=True):
    key: QueueKey
    spot: Location
    """The pool that holds the queue now, and the queue's uid there."""
    metadata: bytes = NO_METADATA
    deleting: bool = False
    move: Move | None = None
    move_error: str = ""
    litter: tuple[Location, ...] = ()
    """Unused copies of the queue that moves left behind, and that must still be dropped."""
    tidy_at: float = 0.0
    """When to try next to drop those copies, or to finish deleting the queue."""

    @property
    def flavor(self) -> object:
        return flavor_in(self.metadata)

    @property
    def spots(self) -> list[Location]:
        """Every location that holds a copy of the queue, with the current one first."""
        target = [Location(self.move.pool, self.move.uid)] if self.move and self.move.uid else []
        return [self.spot, *target, *self.litter]

    def without_move(self, error: str = "") -> "Placement":
        """Cancel the move. Once the result is stored, the running attempt cannot take effect."""
        return replace(self, move=None, move_error=error, litter=tuple(self.spots[1:]))


class _Flavored(msgspec.Struct, rename={"flavor": "_flavor"}):
    flavor: object = None


def flavor_in(metadata: bytes) -> object:
    try:
        return msgspec.json.decode(metadata, type=_Flavored).flavor
    except msgspec.ValidationError:
        return None


def project_prefix(project: str) -> str:
    return project + _SEPARATOR


def entry_key(key: QueueKey) -> str:
    return project_prefix(key.project) + key.name


class _Placements(EntryKind[Placement]):
    def entry(self, key: str, record: Placement) -> Entry:
        clean_up_at = record.tidy_at if record.litter or record.deleting else None
        return replace(
            super().entry(key, record),
            alias=project_prefix(record.key.project) + record.key.ref,
            group=record.spot.pool,
            due_at=record.move.held_until if record.move else clean_up_at,
        )


PLACEMENTS = _Placements("queue", Placement)
