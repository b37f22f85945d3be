"""Falcon's request, changed to route on the undecoded path and to limit the size of a body."""

import asyncio
import re
import time
import zlib
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from functools import lru_cache
from typing import Any
from urllib.parse import quote, unquote, urlsplit

import falcon.asgi
from falcon.util import mediatypes

from checkerq import documents, memory, threads
from checkerq.auth.principal import Principal
from checkerq.core.long_polls import Wait
from checkerq.core.names import check_queue_name
from checkerq.core.uploads import IN_MEMORY_BYTES, Spool
from checkerq.errors import Invalid, TooLarge, UnsupportedMedia, quoted
from checkerq.model import Encoding

SLOW_BODY_SECONDS = 1.0
_CLAIM_ID = re.compile(r"(?<=/claims/)[^/]+")
_HOST = re.compile(r"([A-Za-z0-9._-]{1,253}|\[[0-9A-Fa-f:.]{2,45}\])(:[0-9]{1,5})?")
_ASCII = "".join(map(chr, range(0x21, 0x7F)))
_MAX_GZIP_RATIO = 1032
_NO_WAIT = nullcontext(Wait())


class BodyTooLarge(TooLarge):
    """The body, or its fields, went over the limit. It is not about a file."""


class Request(falcon.asgi.Request):
    __slots__ = (
        "__weakref__",
        "_event",
        "_next_event",
        "base_url",
        "keystone_token",
        "principal",
        "raw",
        "readmit",
        "unread",
    )

    principal: Principal
    base_url: str
    """The gate sets `principal` and `base_url` before a responder runs."""

    def __init__(
        self, scope: dict[str, Any], receive: Any, first_event: Any = None, options: Any = None
    ) -> None:
        if not scope["query_string"].isascii():
            scope["query_string"] = quote(scope["query_string"], _ASCII).encode()
        if not isinstance(scope["headers"], list):
            # ASGI allows an iterator, and the headers are read twice.
            scope["headers"] = [tuple(pair) for pair in scope["headers"]]
        super().__init__(scope, receive, first_event, options)
        # The decoded path cannot tell "%2F" in a name from "/".
        path: bytes = scope["raw_path"].partition(b"?")[0]
        self.path = (path.decode() if path.isascii() else quote(path, _ASCII)).rstrip("/") or "/"
        self.raw: dict[bytes, bytes] = dict(scope["headers"])
        """Headers by lower-case name. They stay bytes, which serve as keys for cached parsing."""
        if len(self.raw) != len(scope["headers"]):
            # A header is repeated. Falcon knows which ones to join with commas.
            self.raw = {k.encode("latin-1"): v.encode("latin-1") for k, v in self.headers.items()}
        self.keystone_token: str | None = None
        """Set by the gate, if the caller was admitted with one."""
        self.readmit: Callable[[], Awaitable[object]] | None = None
        """Checks the caller's credentials again, after a wait in which they may have ended."""
        self._event, self._next_event = first_event, receive
        self.unread: bool = first_event is not None and first_event.get("more_body", False)

    @property
    def authority(self) -> str:
        """The host and port that the client asked for."""
        return checked_host(self.raw.get(b"host") or b"localhost:%d" % self.scope["server"][1])

    @property
    def logged_path(self) -> str:
        """The path without a claim's id, which is a lease token."""
        return _CLAIM_ID.sub("-", self.path)

    @property
    def path_prefix(self) -> str:
        return urlsplit(self.base_url).path

    async def chunks(self) -> AsyncIterator[bytes]:
        """What is left of the body, as it arrives."""
        event, self._event = self._event, None
        if event is not None:
            yield event.get("body", b"")
        while self.unread:
            event = await self._next_event()
            if event["type"] != "http.request":
                self.unread = False
                raise Invalid("The body ended early, or stopped arriving.", code="incomplete")
            self.unread = event.get("more_body", False)
            yield event.get("body", b"")

    async def chunks_up_to(self, limit: int) -> AsyncIterator[bytes]:
        if (self.content_length or 0) > limit:
            raise _too_large(limit)
        size = 0
        async for chunk in self.chunks():
            size += len(chunk)
            if size > limit:
                raise _too_large(limit)
            yield chunk

    async def read(self, limit: int) -> bytes:
        """The whole body, unzipped. A body over `limit` is refused before all of it is read."""
        if not self.unread:
            data: bytes = self._event.get("body", b"")
            if len(data) > memory.FREE_BYTES:
                await memory.reserve(len(data))
        else:
            data = await self._await_body(limit)
        if data and (coding := self.raw.get(b"content-encoding")):
            await memory.reserve(min(limit, len(data) * _MAX_GZIP_RATIO))
            data = await asyncio.to_thread(_unzip, data, coding.decode("latin-1"), limit)
        if len(data) > limit:
            raise _too_large(limit)
        return data

    async def _await_body(self, limit: int) -> bytes:
        started = time.monotonic()
        if (self.content_length or limit) <= IN_MEMORY_BYTES:
            data = b"".join([chunk async for chunk in self.chunks_up_to(limit)])
        else:
            with closing(Spool()) as spool:
                data = await (await spool.add("", self.chunks_up_to(limit))).read()
        if self.readmit is not None and time.monotonic() - started >= SLOW_BODY_SECONDS:
            await self.readmit()
        return data

    async def document(
        self, encoding: Encoding, limit: int, max_nesting: int, names: Collection[str] = ()
    ) -> tuple[bytes, Any]:
        """The body's bytes and its value. An empty body is (b"", {})."""
        return await parse_body(await self.read(limit), encoding, max_nesting, names)

    def waiting(self, seconds: float) -> AbstractContextManager[Wait]:
        """A wait that ends early if the client hangs up. A HEAD request never waits."""
        return self._waiting(seconds) if seconds and self.method != "HEAD" else _NO_WAIT

    @contextmanager
    def _waiting(self, seconds: float) -> Iterator[Wait]:
        memory.release()
        hangup = asyncio.create_task(self.until_hangup())
        try:
            yield Wait(seconds, hangup, self.readmit)
        finally:
            hangup.cancel()

    async def until_hangup(self) -> None:
        while (event := await self._next_event())["type"] != "http.disconnect":
            self.unread = event.get("more_body", False)


async def parse_body(
    data: bytes, encoding: Encoding, max_nesting: int, names: Collection[str] = ()
) -> tuple[bytes, Any]:
    """Given the `names` of the fields that matter, JSON is parsed only as `documents.outline`."""
    if encoding is Encoding.JSON:
        data = documents.without_bom(data).strip()
    if not data:
        return b"", {}
    if names and encoding is Encoding.JSON:
        return data, await threads.compute(len(data), documents.outline, data, names, max_nesting)
    return data, await threads.compute(len(data), documents.parse, data, encoding, max_nesting)


def path_text(segment: str, name: str) -> str:
    """Decode one segment of the raw path. "+" stays "+"."""
    try:
        return unquote(segment, errors="strict")
    except UnicodeDecodeError:
        raise Invalid(f"{name} must be percent-encoded UTF-8.") from None


@lru_cache(maxsize=4096)
def queue_name_in(segment: str) -> str:
    return check_queue_name(path_text(segment, "The queue name"))


@lru_cache(maxsize=256)
def media_type(content_type: str | None) -> str:
    return (content_type or "").partition(";")[0].strip().lower()


@lru_cache(maxsize=256)
def preferred(accept: bytes | None, offers: tuple[str, ...]) -> str:
    """The offer that best matches the Accept header, or the first offer if none matches."""
    try:
        return mediatypes.best_match(offers, (accept or b"*/*").decode("latin-1")) or offers[0]
    except ValueError:
        return offers[0]


@lru_cache(maxsize=64)
def checked_host(header: bytes) -> str:
    host = header.decode("latin-1")
    try:
        if _HOST.fullmatch(host) and urlsplit(f"//{host}").hostname:
            return host
    except ValueError:
        pass
    raise Invalid(f"The Host header must be a host name and a port, not {quoted(host)}.")


def _unzip(data: bytes, coding: str, limit: int) -> bytes:
    if coding.lower() == "identity":
        return data
    if coding.lower() not in ("gzip", "x-gzip"):
        raise UnsupportedMedia(f"Content-Encoding must be gzip or absent, not {quoted(coding)}.")
    stream = zlib.decompressobj(16 + zlib.MAX_WBITS)
    try:
        plain = stream.decompress(data, limit + 1)
        if len(plain) > limit or (stream.eof and not stream.unused_data):
            return plain
    except zlib.error:
        pass
    raise Invalid("The body is not one complete gzip stream.", code="malformed")


def _too_large(limit: int) -> TooLarge:
    return BodyTooLarge(f"The body must be at most {limit} bytes.")
