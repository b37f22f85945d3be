"""Form bodies and uploads. Files wait in a temporary file until the request is known to be good."""

import asyncio
import base64
from collections.abc import AsyncIterable, AsyncIterator, Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any, Self
from urllib.parse import unquote_to_bytes

import falcon
from falcon.asgi.multipart import BodyPart, MultipartForm
from falcon.media.multipart import MultipartParseOptions

from checkerq import memory
from checkerq.core.uploads import IN_MEMORY_BYTES, FileLimits, Spool, Upload
from checkerq.documents import field_name
from checkerq.errors import Invalid, TooLarge
from checkerq.transport.shared.request import BodyTooLarge, Request, media_type

MULTIPART, URLENCODED = "multipart/form-data", "application/x-www-form-urlencoded"
NO_FILES = FileLimits(0, 0, 0)

RESULT_ENVELOPE_BYTES = 64 << 10
"""How much larger than the largest result a request that brings one may be."""

_MAX_FIELDS = 50
_PART_OVERHEAD = 8192
_PARSE_ON_LOOP_BYTES = 32 << 10


class Form:
    """A parsed form, to be used as a context manager. A repeated name keeps its last value."""

    def __init__(self, limits: FileLimits, field_bytes: int) -> None:
        self._limits, self.field_bytes = limits, field_bytes
        self.fields: dict[str, bytes] = {}
        self.files: dict[str, Upload] = {}
        self._spool = Spool()
        self._spooled_fields: dict[str, Upload] = {}
        self._file_bytes = self._field_count = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._spool.close()

    def least_file_bytes(self, req: Request) -> int:
        """How large the files must be together, to judge by the Content-Length alone."""
        parts = self._limits.max_files + _MAX_FIELDS
        return max(0, (req.content_length or 0) - self.field_bytes - parts * _PART_OVERHEAD)

    async def read(self, req: Request, *, never_files: Collection[str] = ()) -> None:
        """Read a multipart or URL-encoded body. The parts `never_files` are always fields."""
        if media_type(req.content_type) == MULTIPART:
            await self._read_parts(req, lambda p: p.filename is None or p.name in never_files)
            await memory.reserve(self._field_bytes_used())
            for name, upload in self._spooled_fields.items():
                self.fields[name] = b"".join([chunk async for chunk in upload.chunks()])
        elif media_type(req.content_type) == URLENCODED:
            data = await req.read(3 * self.field_bytes)
            small = len(data) <= _PARSE_ON_LOOP_BYTES
            self.fields = _pairs(data) if small else await asyncio.to_thread(_pairs, data)
            if self._field_bytes_used() > self.field_bytes:
                raise self._fields_too_large()

    async def read_as_files(self, req: Request) -> None:
        """A plain field counts as a file too."""
        if media_type(req.content_type) == MULTIPART:
            await self._read_parts(req, lambda _: False)
            return
        await self.read(req)
        while self.fields:
            name = next(iter(self.fields))
            await self._add_file(name, Upload.of(name, self.fields.pop(name)).chunks())
        memory.release()

    def text(self, name: str) -> str | None:
        try:
            return self.fields[name].decode() if name in self.fields else None
        except UnicodeDecodeError:
            raise Invalid(f"{name} must be UTF-8 text.") from None

    async def add_encoded(self, encoded: Mapping[str, str], field: str) -> None:
        """Files that came inside a JSON body, as Base64."""
        if not encoded:
            return
        self._limits.check(dict.fromkeys(islice(encoded, self._limits.max_files + 1), 0))
        await memory.reserve(size := sum(map(len, encoded.values())))
        decode = partial(_decoded, encoded, field)
        files = decode() if size <= _PARSE_ON_LOOP_BYTES else await asyncio.to_thread(decode)
        self.files |= {name: Upload.of(name, data) for name, data in files.items()}
        self._limits.check({name: upload.size for name, upload in self.files.items()})

    async def _read_parts(self, req: Request, is_field: Callable[[BodyPart], bool]) -> None:
        boundary = falcon.parse_header(req.content_type or "")[1].get("boundary", "")
        if not (0 < len(boundary) <= 70 and boundary.isascii()):
            raise Invalid("A multipart Content-Type needs a boundary of 1 to 70 characters.")
        limits, options = self._limits, MultipartParseOptions()
        options.max_body_part_count = limits.max_files + _MAX_FIELDS
        most = min(limits.max_total_file_bytes, limits.max_files * limits.max_file_bytes)
        if self.least_file_bytes(req) > most:
            raise TooLarge(
                f"The files must be at most {most} bytes together, and the form's fields at most "
                f"{self.field_bytes} bytes."
            )
        Spool.require_room(req.content_length or 0)
        most += self.field_bytes + options.max_body_part_count * _PART_OVERHEAD
        source: Any = req.chunks_up_to(most)
        try:
            async for part in MultipartForm(source, boundary.encode(), None, options):
                if is_field(part):
                    await self._add_field(part.name or "", part.stream)
                else:
                    await self._add_file(_file_name(part), part.stream)
                # One read from the network can bring thousands of parts.
                await asyncio.sleep(0)
        except falcon.HTTPError as error:
            raise Invalid(f"The multipart body is malformed: {error.description}.") from None
        except UnicodeDecodeError:
            raise Invalid("The names in a multipart body must be UTF-8.") from None

    async def _add_field(self, name: str, stream: Any) -> None:
        """Only small fields stay in memory while the rest of the body is awaited."""
        self._field_count += 1
        if self._field_count > _MAX_FIELDS:
            raise _too_many_fields()
        self.fields.pop(name, None)
        self._spooled_fields.pop(name, None)
        used = self._field_bytes_used()
        free = max(0, min(memory.FREE_BYTES, self.field_bytes) - used)
        if len(start := await stream.read(free + 1)) <= free:
            self.fields[name] = start
            return

        async def chunks() -> AsyncIterator[bytes]:
            size, chunk = used, start
            while chunk:
                if (size := size + len(chunk)) > self.field_bytes:
                    raise self._fields_too_large()
                yield chunk
                chunk = await stream.read(IN_MEMORY_BYTES)

        self._spooled_fields[name] = await self._spool.add(name, chunks())

    async def _add_file(self, name: str, stream: AsyncIterable[bytes]) -> None:
        if replaced := self.files.pop(name, None):
            self._file_bytes -= replaced.size
        count = len(self.files) + 1

        async def chunks() -> AsyncIterator[bytes]:
            size = 0
            async for chunk in stream:
                size += len(chunk)
                self._limits.check_one(name, size, count, self._file_bytes + size)
                yield chunk

        self._limits.check_one(name, 0, count, 0)
        self.files[name] = await self._spool.add(name, chunks())
        self._file_bytes += self.files[name].size

    def _field_bytes_used(self) -> int:
        spooled = sum(upload.size for upload in self._spooled_fields.values())
        return spooled + sum(map(len, self.fields.values()))

    def _fields_too_large(self) -> TooLarge:
        return BodyTooLarge(f"The form's fields must be at most {self.field_bytes} bytes together.")


@contextmanager
def result_form(limits: FileLimits, max_result_bytes: int) -> Iterator[Form]:
    """A form that brings a result. Its refusal names the limit that the operator has set."""
    try:
        with Form(limits, max_result_bytes + RESULT_ENVELOPE_BYTES) as form:
            yield form
    except BodyTooLarge:
        raise TooLarge(
            f"A result must be at most {max_result_bytes} bytes as JSON, and the other fields of "
            f"its request at most {RESULT_ENVELOPE_BYTES} bytes."
        ) from None


def _file_name(part: BodyPart) -> str:
    """A part's name cannot hold every character, but `filename*` can. An empty name selects it."""
    return (part.filename if part.name == "" else part.name) or ""


def _decoded(encoded: Mapping[str, str], field: str) -> dict[str, bytes]:
    files = {}
    for name, text in encoded.items():
        try:
            files[name] = base64.b64decode(text.replace("\r", "").replace("\n", ""), validate=True)
        except ValueError:
            raise Invalid(f"{field_name((field, name))} must be Base64 text.") from None
    return files


def _too_many_fields() -> TooLarge:
    return TooLarge(f"A form may have at most {_MAX_FIELDS} fields.")


def _pairs(data: bytes) -> dict[str, bytes]:
    """A value stays bytes, and is decoded as UTF-8 only when it is used."""
    if data.count(b"&") >= _MAX_FIELDS:
        raise _too_many_fields()
    pairs = (field.partition(b"=") for field in data.replace(b"+", b" ").split(b"&") if field)
    return {unquote_to_bytes(k).decode("latin-1"): unquote_to_bytes(v) for k, _, v in pairs}
