"""Whether new jobs are refused. A change holds at once, and is stored as soon as it can be."""

import asyncio

from checkerq.transport.recodex.shelf import Shelf

_NAME = "frozen"


class Freezer:
    def __init__(self, shelf: Shelf) -> None:
        self._shelf, self._lock = shelf, asyncio.Lock()
        self._wanted: bool | None = None
        self._unsaved = False

    def set(self, frozen: bool) -> None:
        self._wanted, self._unsaved = frozen, True

    async def is_frozen(self) -> bool:
        """What it returns is on disk."""
        await self.save()
        if self._wanted is not None:
            return self._wanted
        return await self._shelf.get(_NAME) == b"1"

    async def save(self) -> bool:
        """Returns False, as a background duty does when no more is waiting."""
        async with self._lock:
            while self._unsaved:
                saving = self._wanted
                await self._shelf.put(_NAME, b"1" if saving else b"0", None)
                self._unsaved = self._wanted != saving
        return False
