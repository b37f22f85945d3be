"""The files of submissions and results."""

from collections.abc import AsyncIterator, Sequence
from contextlib import suppress

from checkerq.core import Core
from checkerq.core.blobs import Blobs, File
from checkerq.core.uploads import Upload
from checkerq.errors import Unavailable
from checkerq.model import Message, QueueKey

_UPLOAD_SECONDS = 3600
"""How long files are kept for a submission that has not been stored yet."""


class Files:
    def __init__(self, core: Core) -> None:
        self._store, self._clock = core.store, core.clock

    async def put(
        self, key: QueueKey, message_id: str, uploads: Sequence[Upload], *, result: bool = False
    ) -> tuple[File, ...]:
        blobs = Blobs(self._store, key, message_id)
        if uploads:
            await blobs.keep_until(self._clock() + _UPLOAD_SECONDS)
        return tuple([await blobs.write_file(upload, result=result) for upload in uploads])

    async def adopt(self, message: Message) -> None:
        """The message is stored now, so keep its files only for as long as it exists."""
        with suppress(Unavailable):
            await Blobs(self._store, message.queue, message.id).keep_until(0, create=False)

    async def discard(self, key: QueueKey, message_id: str, files: Sequence[File]) -> None:
        """Any that cannot be removed now are removed later, with the message."""
        with suppress(Unavailable):
            for file in files:
                await Blobs(self._store, key, message_id).remove_file(file.id)

    def read(self, message: Message, file: File) -> AsyncIterator[bytes]:
        return Blobs(self._store, message.queue, message.id).read_file(file.id, file.chunks)
