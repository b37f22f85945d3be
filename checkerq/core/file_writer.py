"""Copies uploads into the blob store, a batch of chunks at a time."""

import asyncio
import hashlib
import secrets
from collections.abc import AsyncIterator, Sequence

from checkerq.clock import Clock
from checkerq.core.blobs import GROUP_ID_LENGTH, Blobs, File
from checkerq.core.uploads import Upload
from checkerq.errors import Unavailable
from checkerq.storage import attachments_lost
from checkerq.turns import Turns

ORPHAN_SECONDS = 3600
"""How long files are kept for a message that has not been stored, after the last write to them."""
_RENEW_AFTER = 60
_LONGEST_STALL = ORPHAN_SECONDS - 600
"""After this long with no renewal, a server whose clock is ahead may be removing the chunks."""
_BATCH_BYTES, _BATCH_CHUNKS = 1 << 20, 250
_CAPACITY, _SHARE = 6 * _BATCH_BYTES, 2 * _BATCH_BYTES
"""The bytes of the batches that are in memory at once, for the process and for one project."""


class _Copy:
    """One file, as far as it has been read."""

    def __init__(self, file_id: str, upload: Upload) -> None:
        self.id, self.upload, self.digest, self.chunks = file_id, upload, hashlib.sha256(), 0

    def file(self) -> File:
        upload = self.upload
        return File(self.id, upload.name, upload.size, self.digest.hexdigest(), self.chunks)


_Chunk = tuple[_Copy, str, bytes]


class FileWriter:
    def __init__(self, clock: Clock) -> None:
        self._clock, self._turns = clock, Turns(_CAPACITY, _SHARE)

    async def write(
        self, blobs: Blobs, uploads: Sequence[Upload], *, for_message: bool
    ) -> tuple[File, ...]:
        """With `for_message`, the files are removed later unless their message exists by then."""
        group = secrets.token_hex(GROUP_ID_LENGTH // 2)
        copies = [_Copy(f"{group}{number:04x}", upload) for number, upload in enumerate(uploads)]
        chunks, renewed = _chunks(copies), self._clock()
        batch_bytes = min(_BATCH_BYTES, sum(upload.size for upload in uploads))
        await (blobs.keep_until(renewed + ORPHAN_SECONDS) if for_message else blobs.create_queue())
        more = True
        while more:
            more = await self._write_batch(blobs, chunks, batch_bytes)
            if for_message and (now := self._clock()) - renewed > _RENEW_AFTER:
                await blobs.keep_until(now + ORPHAN_SECONDS, create=False)
                if self._clock() - renewed > _LONGEST_STALL:
                    raise attachments_lost()
                renewed = now
        return tuple(copy.file() for copy in copies)

    async def _write_batch(self, blobs: Blobs, chunks: AsyncIterator[_Chunk], size: int) -> bool:
        """Returns True if more chunks may be left."""
        project, batch, room = blobs.key.project, list[_Chunk](), _BATCH_BYTES
        await self._turns.acquire(project, size)
        try:
            while room > 0 and len(batch) < _BATCH_CHUNKS and (chunk := await anext(chunks, None)):
                batch.append(chunk)
                room -= len(chunk[2])
            if batch:
                await asyncio.to_thread(_hash, batch)
                await blobs.add({name: data for _, name, data in batch})
        except Unavailable as outage:
            if outage.code == Unavailable.code:
                # Otherwise each of the project's waiting uploads would wait for storage in turn.
                self._turns.refuse(project, outage)
            raise
        finally:
            self._turns.release(project, size)
        return room <= 0 or len(batch) == _BATCH_CHUNKS


async def _chunks(copies: Sequence[_Copy]) -> AsyncIterator[_Chunk]:
    for copy in copies:
        async for data in copy.upload.chunks():
            copy.chunks += 1
            yield copy, f"{copy.id}/{copy.chunks - 1}", data


def _hash(batch: Sequence[_Chunk]) -> None:
    for copy, _, data in batch:
        copy.digest.update(data)
