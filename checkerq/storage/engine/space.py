"""Decides which writes are refused as a pool's disk fills up.

New work is refused first, and large results much later. Claims, renewals and deletions are never
refused, so the work that is stored can be finished and removed.
"""

from typing import NamedTuple

from checkerq.errors import StorageFull


class Space(NamedTuple):
    """All three are in bytes."""

    free: int
    """What the database can still take from the disk."""
    reusable: int
    """Unused room inside the database's own files."""
    kept: int
    """How much new work must leave free."""

    def fits(self, size: int, *, new_work: bool) -> bool:
        last_part = self.kept // 8
        if not new_work:
            return self.free + self.reusable - size >= last_part
        # A database writes its log first, and the log cannot use the room inside the other files.
        return self.free + self.reusable - size >= self.kept and self.free >= last_part


def is_full(space: Space | None) -> bool:
    return space is not None and not space.fits(0, new_work=True)


def require_room(space: Space | None, size: int, *, new_work: bool) -> None:
    if space is not None and not space.fits(size, new_work=new_work):
        what = "new work and uploads are" if new_work else "even a large result is"
        raise StorageFull(
            f"Storage is full, so {what} refused for now. Try again later.",
            cause=f"{space.free + space.reusable:,} bytes are left, and {space.kept:,} are kept "
            "for results and deletions",
        )
