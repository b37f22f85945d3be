"""Downloads, and the check before an upload.

A browser must save a file and never display it, because a learner wrote it.
"""

from urllib.parse import quote, unquote

from falcon.asgi import Response

from checkerq.core.blobs import File
from checkerq.core.names import MAX_QUEUE_NAME, check_queue_name
from checkerq.core.uploads import Spool
from checkerq.errors import NotFound
from checkerq.grading import view
from checkerq.grading.links import PREFIX, base_name, linked_file
from checkerq.model import Message
from checkerq.transport.checker.api import SIGNED, Api
from checkerq.transport.shared.downloads import send_file
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Route
from checkerq.validation import Schema, fields, integer, or_null, text

_SIZES = {
    "title": "an object that gives each file's name its size in bytes",
    "type": "object",
    "additionalProperties": integer(0, 2**53),
}
_UPLOAD = Schema(
    fields(
        {"queue": or_null(text(MAX_QUEUE_NAME)), "files": _SIZES}, required=["files"], closed=True
    )
)
_BYTES_PER_NAME = 1100


class Files:
    def __init__(self, api: Api) -> None:
        self._api = api

    def routes(self) -> list[Route]:
        template = f"{PREFIX}/file/{{submission_id}}/{{file_id}}/{{name}}"
        check = f"{PREFIX}/upload-check"
        return [
            Route("POST", check, self.check, "upload.check", "upload-check", body=_UPLOAD),
            *(
                Route(verb, template, self.get, "file.get", query=SIGNED, tenant=False, signed=True)
                for verb in ("GET", "HEAD")
            ),
        ]

    async def check(self, req: Request, resp: Response) -> None:
        """Refuse now what would be refused for its size, so that a client need not send it."""
        grading = self._api.grading
        most = _BYTES_PER_NAME * max(grading.policies.file_limits.max_files, 1000)
        _, given = await self._api.body(req, most)
        _UPLOAD.check(given)
        if given.get("queue") is None:
            grading.policies.file_limits.check(given["files"])
        else:
            key = req.principal.key(check_queue_name(given["queue"]))
            await grading.submissions.admit_files(key, given["files"])
        Spool.require_room(sum(given["files"].values()))
        resp.status = 204

    async def get(
        self, req: Request, resp: Response, submission_id: str, file_id: str, name: str
    ) -> None:
        message = await self._api.linked(req, submission_id, "file", file_id)
        file = linked_file(file_id, unquote(name)) or await self._listed(message, file_id)
        await send_file(req, resp, file.size, self._api.grading.files.read(message, file))
        saved_as = quote(base_name(file.name), safe="")
        resp.set_headers(
            {
                "Content-Disposition": f"attachment; filename*=UTF-8''{saved_as}",
                "X-Content-Type-Options": "nosniff",
                "Content-Security-Policy": "sandbox; default-src 'none'",
                "Cache-Control": "private",
            }
        )

    async def _listed(self, message: Message, file_id: str) -> File:
        message = await self._api.core.messages.load_one(message, view.FILES, view.RESULT_FILES)
        for file in view.files_of(message) + view.files_of(message, "result_files"):
            if file.id == file_id:
                return file
        raise NotFound("There is no such file.")
