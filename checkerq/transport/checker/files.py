"""Downloads. A browser must save a file and never display it, because a learner wrote it."""

from urllib.parse import quote

from falcon.asgi import Response

from checkerq.errors import NotFound
from checkerq.grading import view
from checkerq.grading.links import PREFIX
from checkerq.transport.checker.api import SIGNED, Api
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Route


class Files:
    def __init__(self, api: Api) -> None:
        self._api = api

    def routes(self) -> list[Route]:
        template = f"{PREFIX}/file/{{submission_id}}/{{file_id}}/{{name}}"
        return [
            Route(method, template, self.get, "file.get", query=SIGNED, tenant=False, signed=True)
            for method in ("GET", "HEAD")
        ]

    async def get(
        self, req: Request, resp: Response, submission_id: str, file_id: str, name: str
    ) -> None:
        message = await self._api.linked(req, submission_id, "file", file_id)
        message = await self._api.core.messages.load_one(message, view.FILES, view.RESULT_FILES)
        files = view.files_of(message) + view.files_of(message, "result_files")
        file = next((f for f in files if f.id == file_id), None)
        if file is None:
            raise NotFound("There is no such file.")
        saved_as = quote(file.name.replace("\\", "/").rpartition("/")[2], safe="") or "file"
        resp.set_headers(
            {
                "Content-Type": "application/octet-stream",
                "Content-Length": str(file.size),
                "Content-Disposition": f"attachment; filename*=UTF-8''{saved_as}",
                "X-Content-Type-Options": "nosniff",
                "Content-Security-Policy": "sandbox; default-src 'none'",
                "Cache-Control": "private",
            }
        )
        if req.method == "GET":
            resp.stream = self._api.grading.files.read(message, file)
