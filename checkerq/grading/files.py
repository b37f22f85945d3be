"""Files on submissions and results. They are kept in the queue's own pool, in chunks."""

import hashlib
import secrets
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from checkerq.core import Core
from checkerq.errors import NotFound, Unavailable
from checkerq.grading.view import File
from checkerq.model import Message, QueueKey
from checkerq.storage import Attachments

CHUNK_BYTES = 512 << 10
_UPLOAD_SECONDS = 3600
"""How long files are kept for a submission that has not been stored yet."""


class Upload(NamedTuple):
    name: str
    size: int
    chunks: Callable[[], AsyncIterator[bytes]]
    """Each of at most CHUNK_BYTES."""

    @classmethod
    def of(cls, name: str, data: bytes) -> "Upload":
        async def chunks() -> AsyncIterator[bytes]:
            for offset in range(0, len(data), CHUNK_BYTES):
                yield data[offset : offset + CHUNK_BYTES]

        return cls(name, len(data), chunks)


class Files:
    def __init__(self, core: Core) -> None:
        self._store, self._clock = core.store, core.clock

    async def put(
        self, key: QueueKey, message_id: str, uploads: Sequence[Upload]
    ) -> tuple[File, ...]:
        if uploads:
            until = self._clock() + _UPLOAD_SECONDS
            await self._store.attached(key, message_id, lambda a: a.keep_until(until), create=True)
        return tuple([await self._put(key, message_id, upload) for upload in uploads])

    async def adopt(self, message: Message) -> None:
        """The message is stored, so its files need be kept only as long as it is."""
        with suppress(Unavailable):
            await self._store.attached(message.queue, message.id, lambda a: a.keep_until(0))

    async def discard(self, key: QueueKey, message_id: str, files: Sequence[File]) -> None:
        """What cannot be removed now goes with the message."""
        with suppress(Unavailable):
            for file in files:
                await self._store.attached(
                    key, message_id, partial(Attachments.remove, prefix=f"{file.id}/")
                )

    async def read(self, message: Message, file: File) -> AsyncIterator[bytes]:
        for number in range(file.chunks):
            read = partial(Attachments.get, name=f"{file.id}/{number}")
            chunk = await self._store.attached(message.queue, message.id, read)
            if chunk is None:
                raise NotFound("The file is no longer kept.")
            yield chunk

    async def _put(self, key: QueueKey, message_id: str, upload: Upload) -> File:
        file_id, digest, count = secrets.token_hex(8), hashlib.sha256(), 0
        async for chunk in upload.chunks():
            write = partial(Attachments.put, name=f"{file_id}/{count}", value=chunk)
            await self._store.attached(key, message_id, write, create=True)
            digest.update(chunk)
            count += 1
        return File(file_id, upload.name, upload.size, digest.hexdigest(), count)
