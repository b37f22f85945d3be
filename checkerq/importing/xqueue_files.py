"""Fetches the files of an XQueue submission, from its media folder or else by their links."""

import re
from collections.abc import AsyncIterator
from pathlib import Path

import httpx
import msgspec

from checkerq.core.uploads import CHUNK_BYTES, FileLimits, Spool, Upload
from checkerq.errors import Invalid, quoted
from checkerq.importing.xqueue_database import Row

# If a submission's links do not fit their column, XQueue stores them in a file of their own.
_LIST_KEY, _LIST_URL = "KEY_FOR_EXTERNAL_DICTS", "URL_FOR_EXTERNAL_DICTS"
_MAX_LIST_BYTES = 16 << 20
_KEY = re.compile("[0-9a-f]+")


class _FileList(msgspec.Struct):
    keys: dict[str, str]
    urls: dict[str, str] = msgspec.field(name="files")


class Files:
    def __init__(self, media: Path, http: httpx.AsyncClient, limits: FileLimits) -> None:
        self._media, self._http, self._limits = media, http, limits

    async def of(self, row: Row, spool: Spool) -> list[Upload]:
        """The row's queue name must have been checked, because it is part of each path."""
        listed = await self._list(row)
        uploads: list[Upload] = []
        for name, key in listed.keys.items():
            chunks = self._read(row, name, key, listed.urls.get(name, ""))
            uploads.append(await spool.add(name, self._limited(name, chunks, uploads)))
        return uploads

    async def _list(self, row: Row) -> _FileList:
        try:
            columns = (row.s3_keys or "{}", row.s3_urls or "{}")
            listed = _FileList(*(msgspec.json.decode(c, type=dict[str, str]) for c in columns))
            if _LIST_URL not in listed.urls:
                return listed
            key, data = listed.keys.get(_LIST_KEY, ""), bytearray()
            async for chunk in self._read(row, "the list of files", key, listed.urls[_LIST_URL]):
                data += chunk
                if len(data) > _MAX_LIST_BYTES:
                    break
            return msgspec.json.decode(data, type=_FileList)
        except (msgspec.DecodeError, UnicodeDecodeError):
            raise Invalid("Its list of files is damaged.") from None

    async def _limited(
        self, name: str, chunks: AsyncIterator[bytes], earlier: list[Upload]
    ) -> AsyncIterator[bytes]:
        size, before = 0, sum(upload.size for upload in earlier)
        async for chunk in chunks:
            size += len(chunk)
            self._limits.check_one(name, size, len(earlier) + 1, before + size)
            yield chunk

    async def _read(self, row: Row, name: str, key: str, url: str) -> AsyncIterator[bytes]:
        path, has_link = self._media / row.queue_name / key, url.startswith(("http://", "https://"))
        if not _KEY.fullmatch(key):
            raise Invalid("Its list of files is damaged.")
        try:
            with path.open("rb") as file:
                while chunk := file.read(CHUNK_BYTES):
                    yield chunk
            return
        except OSError as error:
            cause = f"{quoted(name)} cannot be read from {path}: {error.strerror}"
            if not (has_link and isinstance(error, FileNotFoundError)):
                raise Invalid(f"{cause}. Check --media.") from None
        # Errors leave the link out, because it may hold a signature.
        try:
            async with self._http.stream("GET", url) as reply:
                if reply.status_code != 200:
                    raise Invalid(f"{cause}, and its link answers {reply.status_code}.")
                async for chunk in reply.aiter_bytes(CHUNK_BYTES):
                    yield chunk
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            raise Invalid(f"{cause}, and its link fails: {type(error).__name__}.") from None
