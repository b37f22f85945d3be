"""Form bodies and uploads. Files wait in a temporary file until the request is known to be good."""

import asyncio
import base64
from collections.abc import AsyncIterator, Mapping
from typing import Any, Self
from urllib.parse import parse_qsl

import falcon
from falcon.asgi.multipart import MultipartForm
from falcon.media.multipart import MultipartParseOptions

from checkerq.config import GradingSettings
from checkerq.core.uploads import CHUNK_BYTES, Spool, Upload
from checkerq.documents import field_name
from checkerq.errors import Invalid, TooLarge, quoted
from checkerq.transport.shared.request import Request, media_type

MULTIPART, URLENCODED = "multipart/form-data", "application/x-www-form-urlencoded"
MAX_FILE_NAME = 255

_MAX_FIELDS = 50
_PART_OVERHEAD = 8192
_PARSE_ON_LOOP_BYTES = 32 << 10


class Form:
    """A parsed form, to be used as a context manager. A repeated name keeps its last value."""

    def __init__(self, limits: GradingSettings, field_bytes: int) -> None:
        self._limits, self.field_bytes = limits, field_bytes
        self.fields: dict[str, bytes] = {}
        self.files: dict[str, Upload] = {}
        self._spool = Spool()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._spool.close()

    async def read(self, req: Request, *, with_files: bool = True) -> None:
        """Read a multipart or URL-encoded body. A body of any other type gives no fields."""
        if media_type(req.content_type) == MULTIPART:
            await self._read_parts(req, self._limits.max_files if with_files else 0)
        elif media_type(req.content_type) == URLENCODED:
            data = await req.read(3 * self.field_bytes)
            small = len(data) <= _PARSE_ON_LOOP_BYTES
            self.fields = _pairs(data) if small else await asyncio.to_thread(_pairs, data)
        self._check_field_bytes()

    def text(self, name: str) -> str | None:
        try:
            return self.fields[name].decode() if name in self.fields else None
        except UnicodeDecodeError:
            raise Invalid(f"{name} must be UTF-8 text.") from None

    def add_encoded(self, encoded: Mapping[str, str], field: str) -> None:
        """Files that came inside a JSON body, as Base64."""
        for name, text in encoded.items():
            try:
                data = base64.b64decode(text.replace("\r", "").replace("\n", ""), validate=True)
            except ValueError:
                raise Invalid(f"{field_name((field, name))} must be Base64 text.") from None
            self._check_file(name, len(data), self._limits.max_files)
            self.files[name] = Upload.of(name, data)

    async def _read_parts(self, req: Request, max_files: int) -> None:
        boundary = falcon.parse_header(req.content_type or "")[1].get("boundary", "")
        if not (0 < len(boundary) <= 70 and boundary.isascii()):
            raise Invalid("A multipart Content-Type needs a boundary of 1 to 70 characters.")
        options = MultipartParseOptions()
        options.max_body_part_count = max_files + _MAX_FIELDS
        most = self.field_bytes + max_files * self._limits.max_file_bytes
        source: Any = req.chunks_up_to(most + options.max_body_part_count * _PART_OVERHEAD)
        try:
            async for part in MultipartForm(source, boundary.encode(), None, options):
                if part.filename is not None:
                    await self._spool_file(part.name or "", part.stream, max_files)
                    continue
                self.fields[part.name or ""] = await part.stream.read(self.field_bytes + 1)
                self._check_field_bytes()
        except falcon.HTTPError as error:
            raise Invalid(f"The multipart body is malformed: {error.description}.") from None
        except UnicodeDecodeError:
            raise Invalid("The names in a multipart body must be UTF-8.") from None

    async def _spool_file(self, name: str, stream: Any, max_files: int) -> None:
        async def chunks() -> AsyncIterator[bytes]:
            size = 0
            while chunk := await stream.read(CHUNK_BYTES):
                size += len(chunk)
                self._check_file(name, size, max_files)
                yield chunk

        self._check_file(name, 0, max_files)
        self.files[name] = await self._spool.add(name, chunks())

    def _check_file(self, name: str, size: int, max_files: int) -> None:
        if not 0 < len(name) <= MAX_FILE_NAME or "\0" in name:
            raise Invalid(f"A file's name must be 1 to {MAX_FILE_NAME} characters, with no NUL.")
        if len(self.files.keys() | {name}) > max_files:
            raise TooLarge(f"There may be at most {max_files} files.")
        if size > (most := self._limits.max_file_bytes):
            raise TooLarge(f"The file {quoted(name)} must be at most {most} bytes.")

    def _check_field_bytes(self) -> None:
        if sum(map(len, self.fields.values())) > self.field_bytes:
            raise TooLarge(f"The form's fields must be at most {self.field_bytes} bytes together.")


def _pairs(data: bytes) -> dict[str, bytes]:
    try:
        # Latin-1 preserves every byte. A field is decoded as UTF-8 only when it is used.
        pairs = parse_qsl(
            data.decode("latin-1"), True, False, "latin-1", max_num_fields=_MAX_FIELDS
        )
    except ValueError:
        raise TooLarge(f"A form may have at most {_MAX_FIELDS} fields.") from None
    return {name: value.encode("latin-1") for name, value in pairs}
