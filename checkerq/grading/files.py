"""The files of submissions and results."""

from collections.abc import AsyncIterator, Sequence
from contextlib import suppress

from checkerq.core import Core
from checkerq.core.blobs import Blobs, File
from checkerq.core.uploads import Upload
from checkerq.errors import Unavailable
from checkerq.model import Message, QueueKey


class Files:
    def __init__(self, core: Core) -> None:
        self._store, self._writer = core.store, core.file_writer

    async def put(
        self, key: QueueKey, message_id: str, uploads: Sequence[Upload]
    ) -> tuple[File, ...]:
        blobs = Blobs(self._store, key, message_id)
        return await self._writer.write(blobs, uploads, for_message=True)

    async def adopt(self, message: Message) -> None:
        """The message is stored now, so keep its files only for as long as it exists."""
        with suppress(Unavailable):
            await Blobs(self._store, message.queue, message.id).keep_until(0, create=False)

    async def discard(self, key: QueueKey, message_id: str, files: Sequence[File]) -> None:
        """Any that cannot be removed now are removed later, with the message."""
        with suppress(Unavailable):
            await Blobs(self._store, key, message_id).remove_files(files)

    def read(self, message: Message, file: File) -> AsyncIterator[bytes]:
        return Blobs(self._store, message.queue, message.id).read_file(file.id, file.chunks)
