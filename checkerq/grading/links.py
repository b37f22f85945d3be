"""URLs of the Checker API, which the other protocols hand out too."""

from collections.abc import Iterable, Mapping
from typing import Any

from checkerq.core import Core
from checkerq.core.blobs import File
from checkerq.core.names import path_segment
from checkerq.model import Message

PREFIX = "/checker/v1"


def queue_url(base_url: str, name: str) -> str:
    return f"{base_url}{PREFIX}/queue/{path_segment(name)}"


def submission_url(base_url: str, submission_id: str) -> str:
    return f"{base_url}{PREFIX}/submission/{submission_id}"


class Links:
    """Signed links. Each gives access to one resource for a limited time, without a login."""

    def __init__(self, core: Core, seconds: int) -> None:
        self._core, self._seconds = core, seconds

    async def file(self, base_url: str, message: Message, file: File) -> str:
        # The name is there for tools that save a download under its URL's last part.
        name = path_segment(file.name.rpartition("/")[2].strip(".") or "file")
        query = await self.signed(message, "file", file.id)
        return f"{base_url}{PREFIX}/file/{message.id}/{file.id}/{name}?{query}"

    async def files(self, base_url: str, message: Message, files: Iterable[File]) -> dict[str, str]:
        return {file.name: await self.file(base_url, message, file) for file in files}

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
