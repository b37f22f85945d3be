"""Whether new jobs are refused. A change applies at once, and is stored as soon as possible."""

import asyncio

from checkerq.core.blobs import Blobs
from checkerq.transport.recodex.jobs import VALUE


class Freezer:
    def __init__(self, blobs: Blobs) -> None:
        self._blobs, self._lock = blobs, asyncio.Lock()
        self._wanted: bool | None = None
        self._unsaved = False

    def set(self, frozen: bool) -> None:
        self._wanted, self._unsaved = frozen, True

    async def is_frozen(self) -> bool:
        """It stores any pending change first, so the answer is still true after a restart."""
        await self.save()
        if self._wanted is not None:
            return self._wanted
        return await self._blobs.get(VALUE) == b"1"

    async def save(self) -> bool:
        """Returns False, as a background duty does when no more is waiting."""
        async with self._lock:
            while self._unsaved:
                saving = self._wanted
                await self._blobs.put(VALUE, b"1" if saving else b"0")
                self._unsaved = self._wanted != saving
        return False
