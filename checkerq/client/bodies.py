"""Request bodies: JSON alone, or JSON with files."""

import json
import re
import secrets
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any
from urllib.parse import quote

from checkerq.client.errors import ClientError
from checkerq.client.sources import Content, Progress, Source

JSON_HEADERS = {"Content-Type": "application/json"}
_DOCUMENT_PART = "submission"
_PLAIN_NAME = re.compile(r"[\w./+-]+", re.ASCII)


def encode(fields: Mapping[str, object]) -> dict[str, Any]:
    """Return the arguments that make httpx send these fields."""
    return {"content": _json(fields), "headers": dict(JSON_HEADERS)}


@contextmanager
def with_files(
    fields: Mapping[str, object],
    files: Mapping[str, Content] | None,
    progress: Progress | None = None,
) -> Iterator[dict[str, Any]]:
    """As `encode`. The arguments can be used again for a retry, until the `with` ends."""
    if not files:
        yield encode(fields)
        return
    with ExitStack() as stack:
        sources = {name: Source(name, content, stack) for name, content in files.items()}
        body = Multipart(_json(fields), sources, progress)
        yield {"content": body, "headers": body.headers}


def with_other_fields(request: Mapping[str, Any], fields: Mapping[str, object]) -> dict[str, Any]:
    """The same files as in a request from `with_files`, because a stream is opened only once."""
    if not isinstance(request["content"], Multipart):
        return encode(fields)
    body = Multipart(_json(fields), request["content"].sources, None)
    return {"content": body, "headers": body.headers}


class Multipart:
    """A body that reads its files as it is sent, and from their start each time.

    httpx's own multipart would change some names, and would keep every file open.
    """

    def __init__(
        self, document: bytes, sources: Mapping[str, Source], progress: Progress | None
    ) -> None:
        boundary, self._progress = secrets.token_hex(16), progress
        self.sources = sources
        self.sizes = {name: source.size for name, source in sources.items()}
        self.file_bytes = sum(self.sizes.values())
        head = f"--{boundary}\r\nContent-Disposition: form-data; "
        self._start = f'{head}name="{_DOCUMENT_PART}"\r\n\r\n'.encode() + document
        self._parts = [
            (f"\r\n{head}{_naming(name)}\r\n\r\n".encode(), source)
            for name, source in sources.items()
        ]
        self._end = f"\r\n--{boundary}--\r\n".encode()
        framing = len(self._start) + sum(len(head) for head, _ in self._parts) + len(self._end)
        self.headers = {
            "Content-Type": f"multipart/form-data; boundary={boundary}",
            "Content-Length": str(framing + self.file_bytes),
        }

    def __iter__(self) -> Iterator[bytes]:
        yield self._start
        sent = 0
        for head, source in self._parts:
            yield head
            for chunk in source.chunks():
                yield chunk
                sent += len(chunk)
                if self._progress:
                    self._progress(sent, self.file_bytes)
        yield self._end


def _naming(name: str) -> str:
    if _PLAIN_NAME.fullmatch(name) and name != _DOCUMENT_PART:
        return f'name="{name}"; filename="file"'
    try:
        return f"""name=""; filename=""; filename*=UTF-8''{quote(name, safe="")}"""
    except UnicodeEncodeError:
        raise ClientError(f"The file name {name!r} is not valid Unicode text.") from None


def _json(fields: Mapping[str, object]) -> bytes:
    try:
        # Spaces and escapes would count towards the server's limits.
        text = json.dumps(fields, allow_nan=False, ensure_ascii=False, separators=(",", ":"))
    except (TypeError, ValueError, RecursionError) as error:
        raise ClientError(f"This cannot be sent as JSON: {error}.") from None
    # Half of a surrogate pair becomes a JSON escape, and the server says which field holds it.
    return text.encode(errors="backslashreplace")


def given(**fields: object) -> dict[str, object]:
    return {name: value for name, value in fields.items() if value is not None}


def last_of(text: str | None, length: int) -> str | None:
    """The end of a text, where an error's cause usually is, as valid Unicode."""
    return text and text[-length:].encode(errors="replace").decode()
