"""The web console: static files, which call the public API as any client does."""

import base64
import hashlib
from importlib.resources import files
from pathlib import PurePath

from falcon.asgi import Response

from checkerq.errors import NotFound
from checkerq.transport.shared.description import TEXT, Description, Operation, Reply
from checkerq.transport.shared.refusals import STATUSES
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Protocol, Route

PREFIX = "/console"

_MEDIA_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".svg": "image/svg+xml",
}
# The frame that shows a result inherits this policy. Its style is inline, so it requests nothing.
_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self' 'sha256-{frame_style}'",
    "connect-src 'self'",
    "img-src 'self' data:",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",
    "trusted-types result-frame",
)
_HEADERS = {
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-cache",
}


def protocol() -> Protocol:
    contents = {
        entry.name: entry.read_bytes()
        for entry in (files(__name__) / "static").iterdir()
        if PurePath(entry.name).suffix in _MEDIA_TYPES
    }
    tags = {name: f'W/"{hashlib.sha256(data).hexdigest()[:20]}"' for name, data in contents.items()}
    frame_style = base64.b64encode(hashlib.sha256(contents["frame.css"]).digest()).decode()
    policy = "; ".join(_POLICY).format(frame_style=frame_style)

    async def file(req: Request, resp: Response, name: str) -> None:
        if name not in contents:
            raise NotFound("The console has no such file.")
        resp.set_headers({**_HEADERS, "Content-Security-Policy": policy, "ETag": tags[name]})
        if req.get_header("If-None-Match") == tags[name]:
            resp.status = 304
        else:
            resp.content_type, resp.data = _MEDIA_TYPES[PurePath(name).suffix], contents[name]

    async def page(req: Request, resp: Response) -> None:
        # Relative URLs need the final slash, which is removed from `req.path`.
        if req.scope["raw_path"].partition(b"?")[0].endswith(b"/"):
            await file(req, resp, "index.html")
        else:
            resp.status = 308
            resp.location = f"console/?{req.query_string}".removesuffix("?")

    routes = [
        Route("GET", PREFIX, page, "console.get", tenant=False),
        Route("GET", f"{PREFIX}/{{name}}", file, "console.get", tenant=False),
    ]
    return Protocol(PREFIX, routes, STATUSES, describe=_describe)


def _describe() -> Description:
    def replies(*suffixes: str) -> dict[int, Reply]:
        media = {_MEDIA_TYPES[suffix].partition(";")[0]: TEXT for suffix in suffixes}
        return {200: Reply("The file.", media=media), 304: Reply("It has not changed.")}

    moved = Reply("The path lacks its final slash.", location="The path with the slash.")
    page = Operation("get_console", "Open the console", {**replies(".html"), 308: moved})
    file = Operation("get_console_file", "Read a file of the console", replies(*_MEDIA_TYPES))
    return Description("console", "The web console.", {"GET /": page, "GET /{name}": file})
