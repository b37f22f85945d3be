"""URLs of the Checker API, which the other protocols hand out too."""

import asyncio
from collections.abc import Mapping, Sequence
from typing import Any

from checkerq import memory
from checkerq.core import Core
from checkerq.core.blobs import File
from checkerq.core.names import path_segment
from checkerq.model import Message

PREFIX = "/checker/v1"
LISTED_FILE_BYTES = 500
"""About how much one file adds to a reply."""
_SIGNED_AT_ONCE = 100


def queue_url(base_url: str, name: str) -> str:
    return f"{base_url}{PREFIX}/queue/{path_segment(name)}"


def submission_url(base_url: str, submission_id: str) -> str:
    return f"{base_url}{PREFIX}/submission/{submission_id}"


def base_name(name: str) -> str:
    last = name.replace("\\", "/").rpartition("/")[2]
    return last if last.strip(".") else "file"


def linked_file(reference: str, name: str) -> File | None:
    """The file that a link describes, without its digest. None for an earlier release's link."""
    file_id, *numbers = reference.split("-")
    return File(file_id, name, int(numbers[0]), "", int(numbers[1])) if numbers else None


class Links:
    """Signed links. Each gives access to one resource for a limited time, without a login."""

    def __init__(self, core: Core, seconds: int) -> None:
        self._core, self._seconds = core, seconds

    async def file(self, base_url: str, message: Message, file: File) -> str:
        # The name is there for tools that save a download under its URL's last part.
        name = path_segment(base_name(file.name))
        # With these numbers in the link, a download need not read the submission's list of files.
        reference = f"{file.id}-{file.size}-{file.chunks}"
        query = await self.signed(message, "file", reference)
        return f"{base_url}{PREFIX}/file/{message.id}/{reference}/{name}?{query}"

    async def files(self, base_url: str, message: Message, files: Sequence[File]) -> dict[str, str]:
        await memory.reserve(len(files) * LISTED_FILE_BYTES)
        urls = {}
        for number, file in enumerate(files, 1):
            urls[file.name] = await self.file(base_url, message, file)
            if number % _SIGNED_AT_ONCE == 0:
                await asyncio.sleep(0)
        return urls

    async def progress(self, base_url: str, message: Message) -> str:
        return f"{base_url}{PREFIX}/progress/{message.id}?{await self.signed(message, 'progress')}"

    async def signed(self, message: Message, purpose: str, *parts: str) -> str:
        project, expires = message.queue.project, int(self._core.clock()) + self._seconds
        signature = await self._core.signer.sign(purpose, expires, project, message.id, *parts)
        return f"project={path_segment(project)}&expires={expires}&signature={signature}"

    async def check(
        self, query: Mapping[str, Any], message_id: str, purpose: str, *parts: str
    ) -> str:
        """Refuse a link that is forged or has expired. Returns the project that it was made in."""
        query = {"project": "", "expires": 0, "signature": "", **query}
        signed = (query["project"], message_id, *parts)
        await self._core.signer.check_link(query["signature"], query["expires"], purpose, *signed)
        return str(query["project"])
