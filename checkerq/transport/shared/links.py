"""URLs of the Checker API, which the other protocols hand out too."""

from collections.abc import Iterable
from typing import Any

from checkerq.core import Core
from checkerq.grading.view import File
from checkerq.model import Message
from checkerq.transport.shared.query import Query
from checkerq.transport.shared.request import Request, path_segment
from checkerq.validation import integer, text

PREFIX = "/checker/v1"

SIGNED = Query(project=text(256), expires=integer(0, 2**53), signature=text(64))


def queue_url(base_url: str, name: str) -> str:
    return f"{base_url}{PREFIX}/queue/{path_segment(name)}"


def submission_url(base_url: str, submission_id: str) -> str:
    return f"{base_url}{PREFIX}/submission/{submission_id}"


class Links:
    """Links that work with no login, for one thing and for a time."""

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

    async def project_of(self, req: Request, message_id: str, purpose: str, *parts: str) -> str:
        """The project that a link was made in, once the link is known to be good."""
        query: dict[str, Any] = {"project": "", "expires": 0, "signature": "", **SIGNED.read(req)}
        signed = (query["project"], message_id, *parts)
        await self._core.signer.check_link(query["signature"], query["expires"], purpose, *signed)
        return str(query["project"])
