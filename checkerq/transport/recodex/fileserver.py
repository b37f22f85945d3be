"""The file server: submissions' archives, task files named by SHA-1, and results."""

import asyncio
import base64
import hashlib
import hmac
import re
from collections.abc import Awaitable, Callable, Iterator
from contextlib import closing
from functools import partial
from itertools import starmap

import msgspec
from falcon import MEDIA_JSON
from falcon.asgi import Response

from checkerq import memory
from checkerq.config import Config
from checkerq.core.uploads import FileLimits, Spool, Upload
from checkerq.errors import Forbidden, Invalid, NotFound, Unauthenticated
from checkerq.model import Record, Usage
from checkerq.transport.recodex import archives
from checkerq.transport.recodex.jobs import VALUE, Jobs
from checkerq.transport.shared.downloads import send_file
from checkerq.transport.shared.forms import Form
from checkerq.transport.shared.request import Request

Responder = Callable[..., Awaitable[None]]

_NAME = re.compile(r"[A-Za-z0-9_-][A-Za-z0-9_.-]{0,159}")
_MAX_ID = 128
_TASKS_AT_ONCE = 32


class _Current(Record, frozen=True):
    """The file that a name stands for now."""

    version: str
    size: int
    chunks: int


class FileServer:
    def __init__(self, jobs: Jobs, config: Config) -> None:
        self._jobs, self._settings = jobs, config.recodex
        largest = self._settings.max_file_bytes
        total = max(largest, config.grading.max_total_file_bytes)
        limits = FileLimits(self._settings.max_files, largest, total)
        self._form = partial(Form, limits, min(config.grading.max_submission_bytes, largest))

    def routes(self) -> Iterator[tuple[str, dict[str, Responder]]]:
        """Yield each URL template with its responders, keyed by Falcon's names such as `on_get`."""
        routes: dict[str, dict[str, Responder]] = {
            "/submissions/{name}": {"post": self._post_submission},
            "/submission_archives/{name}": {"get": partial(self._get, "archive")},
            "/results/{name}": {"get": partial(self._get, "result"), "put": self._put_result},
        }
        for tasks in ("/tasks", "/exercises"):
            routes[tasks] = {"post": self._post_tasks}
            routes[f"{tasks}/{{name}}"] = {"get": partial(self._get, "task")}
        for template, responders in routes.items():
            responders |= {"head": responders["get"]} if "get" in responders else {}
            yield template, {f"on_{verb}": self._guarded(r) for verb, r in responders.items()}

    def _guarded(self, responder: Responder) -> Responder:
        async def respond(req: Request, resp: Response, **names: str) -> None:
            self._admit(req, resp)
            if not all(map(_NAME.fullmatch, names.values())):
                raise Invalid("A name may hold letters, digits, '_', '-' and, later on, '.'.")
            with memory.Reservation(self._jobs.core.memory):
                await responder(req, resp, **names)

        return respond

    def _admit(self, req: Request, resp: Response) -> None:
        settings = self._settings
        if not settings.files_password:
            raise Forbidden("The file server is off until recodex.files_password is set.")
        login = base64.b64encode(f"{settings.files_username}:{settings.files_password}".encode())
        scheme, _, given = req.raw.get(b"authorization", b"").partition(b" ")
        if scheme.lower() != b"basic" or not hmac.compare_digest(given.strip(), login):
            resp.set_header("WWW-Authenticate", 'Basic realm="recodex"')
            raise Unauthenticated("The file server needs its Basic credentials.")
        # A browser adds remembered credentials to what any page sends.
        if b"origin" in req.raw:
            raise Forbidden("Web pages may not call the file server.", code="foreign_origin")

    async def _get(self, kind: str, req: Request, resp: Response, name: str) -> None:
        file = await self._find(f"{kind}/{name}")
        if file is None:
            raise NotFound("There is no such file.")
        chunks = self._jobs.blobs(f"{kind}/{name}").read_file(file.version, file.chunks)
        await send_file(req, resp, file.size, chunks)
        resp.set_headers({"Content-Disposition": "attachment", "X-Content-Type-Options": "nosniff"})

    async def _post_submission(self, req: Request, resp: Response, name: str) -> None:
        if len(name) > _MAX_ID:
            raise Invalid(f"A job id must be at most {_MAX_ID} characters.")
        with self._form() as form, closing(Spool()) as spool:
            folder = name if self._settings.archive_folder else ""
            archive = await archives.zipped(spool, folder, await self._uploads(form, req))
            await self._save(f"archive/{name}.zip", archive, expires=True)
        _reply(
            resp,
            archive_path=f"/submission_archives/{name}.zip",
            result_path=f"/results/{name}.zip",
        )

    async def _put_result(self, req: Request, resp: Response, name: str) -> None:
        if (req.content_length or 0) <= self._settings.max_file_bytes:
            Spool.require_room(req.content_length or 0)
        with closing(Spool()) as spool:
            result = await spool.add(name, req.chunks_up_to(self._settings.max_file_bytes))
            await self._save(f"result/{name}", result, expires=True)
        await self._jobs.note_result(name)
        _reply(resp, result="OK")

    async def _post_tasks(self, req: Request, resp: Response) -> None:
        with self._form() as form:
            names = {upload: await _sha1(upload) for upload in await self._uploads(form, req)}
            tasks = list({name: upload for upload, name in names.items()}.items())
            # Writes that wait at the same time share a commit.
            for start in range(0, len(tasks), _TASKS_AT_ONCE):
                saves = starmap(self._save_task, tasks[start : start + _TASKS_AT_ONCE])
                for failure in filter(None, await asyncio.gather(*saves, return_exceptions=True)):
                    raise failure
        _reply(resp, result="OK", files={u.name: f"/tasks/{name}" for u, name in names.items()})

    async def _save_task(self, name: str, upload: Upload) -> None:
        # A stored file is never replaced, so a SHA-1 collision cannot change an exercise.
        if await self._find(f"task/{name}") is None:
            await self._save(f"task/{name}", upload, expires=False)

    async def _uploads(self, form: Form, req: Request) -> list[Upload]:
        if size := form.least_file_bytes(req):
            await self._jobs.core.quotas.require_room(self._jobs.key.project, size)
        await form.read_as_files(req)
        if not form.files:
            raise Invalid("The body must be a form with at least one file.")
        return list(form.files.values())

    async def _find(self, name: str) -> _Current | None:
        value = await self._jobs.blobs(name).get(VALUE)
        return msgspec.msgpack.decode(value, type=_Current) if value else None

    async def _save(self, name: str, upload: Upload, *, expires: bool) -> None:
        """The file appears, or replaces the old one, only once it is whole."""

        async def write() -> None:
            blobs = await self._jobs.expiring_blobs(name) if expires else self._jobs.blobs(name)
            (new,) = await self._jobs.core.file_writer.write(
                blobs, [upload], for_message=False, result=name.startswith("result/")
            )
            old, current = await self._find(name), _Current(new.id, new.size, new.chunks)
            await blobs.put_if_whole(VALUE, msgspec.msgpack.encode(current), new)
            if old is not None:
                await blobs.remove_file(old.version)

        project, more = self._jobs.key.project, Usage(bytes=upload.size)
        await self._jobs.core.quotas.storing(project, more, write)


async def _sha1(upload: Upload) -> str:
    digest = hashlib.sha1(usedforsecurity=False)
    async for chunk in upload.chunks():
        await asyncio.to_thread(digest.update, chunk)
    return digest.hexdigest()


def _reply(resp: Response, **fields: object) -> None:
    resp.content_type, resp.data = MEDIA_JSON, msgspec.json.encode(fields)
