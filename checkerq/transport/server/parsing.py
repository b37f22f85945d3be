"""Turns a connection's bytes into requests, with httptools, and limits the size of their heads."""

import re
from collections.abc import Callable
from typing import Any, Protocol
from urllib.parse import unquote

import httptools

Scope = dict[str, Any]

_MAX_LINE_BYTES = 8190
"""Enough for a queue name of 256 percent-encoded characters, and a page of ids."""
_MAX_HEADERS = 100
_LONG_HEADER = f"A header must be at most {_MAX_LINE_BYTES} bytes."
_OTHER_UPGRADE = re.compile(rb"(?i)\A((?:[^\r\n]+\r\n)+?)upgrade:(?!\s*websocket)[^\r\n]*\r\n")


class Refused(Exception):
    """The request cannot be read, and neither can any that follow it."""

    def __init__(self, status: int, description: str) -> None:
        self.status, self.description = status, description


class Body(Protocol):
    def add(self, data: bytes) -> None: ...

    def end(self) -> None: ...


class Parser:
    """httptools calls the `on_` methods from inside `feed`."""

    def __init__(self, base: Scope, begin: Callable[[Scope, bool], Body]) -> None:
        """`begin` gets each request's scope, and whether the client will keep the connection."""
        self._base, self._begin = base, begin
        self._parser = httptools.HttpRequestParser(self)
        # Bytes after a request with "Connection: close" must not cost that request its reply.
        self._parser.set_dangerous_leniencies(lenient_data_after_close=True)
        self.in_request = False
        self.body: Body | None = None
        """Of the request whose head has been read, until its end has been read too."""
        self._url, self._unparsed_bytes = b"", 0
        self._headers: list[tuple[bytes, bytes]] = []

    def feed(self, data: bytes) -> bytes | None:
        """Raises `Refused`. If a request asks for a WebSocket, its head is returned."""
        if self.body is None and (b"pgrade:" in data or b"PGRADE:" in data):
            # httptools drops the body of a request that offers an upgrade. Java's client and
            # `curl --http2` offer HTTP/2 in this way, so the offer is removed first.
            data = _OTHER_UPGRADE.sub(rb"\1", data)
        self._unparsed_bytes += len(data)
        try:
            self._parser.feed_data(data)
        except httptools.HttpParserUpgrade:
            return self._websocket_head()
        except httptools.HttpParserCallbackError as error:
            raise error.__context__ or error from None
        except httptools.HttpParserError as error:
            raise Refused(400, f"The request is not valid HTTP/1.1: {error}.") from None
        # httptools keeps an unfinished header in memory, however long it grows.
        if self._unparsed_bytes > 2 * _MAX_LINE_BYTES:
            raise Refused(431, _LONG_HEADER)
        return None

    def close(self) -> None:
        """Ends a reference cycle, which would keep the connection's buffers in memory."""
        del self._parser

    def on_url(self, piece: bytes) -> None:
        self.in_request, self._unparsed_bytes = True, 0
        self._url += piece
        if len(self._url) > _MAX_LINE_BYTES:
            raise Refused(414, f"The URL must be at most {_MAX_LINE_BYTES} bytes.")

    def on_header(self, name: bytes, value: bytes) -> None:
        self._unparsed_bytes = 0
        if len(name) + len(value) > _MAX_LINE_BYTES:
            raise Refused(431, _LONG_HEADER)
        if len(self._headers) == _MAX_HEADERS:
            raise Refused(431, f"A request may have at most {_MAX_HEADERS} headers.")
        self._headers.append((name.lower(), value.rstrip()))

    def on_headers_complete(self) -> None:
        parser, headers = self._parser, self._headers
        if len(dict(headers)) < len(headers):
            _refuse_repeats([name for name, _ in headers])
        if parser.should_upgrade():
            return
        try:
            url = httptools.parse_url(self._url)
            path = (url.path or b"/").decode("ascii")
        except (httptools.HttpParserInvalidURLError, UnicodeDecodeError):
            raise Refused(400, "The URL is malformed, or is not percent-encoded.") from None
        scope = self._base.copy()
        scope["http_version"] = version = parser.get_http_version()
        scope["method"] = parser.get_method().decode()
        scope["path"] = unquote(path) if "%" in path else path
        scope["raw_path"] = url.path or b"/"
        scope["query_string"] = url.query or b""
        scope["headers"] = headers
        # A trailer must not pass for a header, because a front proxy has not checked it.
        self._url, self._headers = b"", []
        self.body = self._begin(scope, version == "1.1" and parser.should_keep_alive())

    def on_body(self, data: bytes) -> None:
        self._unparsed_bytes = 0
        if self.body is not None:
            self.body.add(data)

    def on_message_complete(self) -> None:
        if self.body is not None:
            self.body.end()
            self.in_request, self.body, self._headers = False, None, []

    def _websocket_head(self) -> bytes:
        if dict(self._headers).get(b"upgrade", b"").lower() != b"websocket":
            # `feed` misses an offer that is pipelined, or is split between two reads.
            raise Refused(400, "The only protocol to upgrade to is WebSocket.")
        lines = b"".join(b"%s: %s\r\n" % header for header in self._headers)
        return b"%s %s HTTP/1.1\r\n%s\r\n" % (self._parser.get_method(), self._url, lines)


def _refuse_repeats(names: list[bytes]) -> None:
    for name in (b"host", b"content-type"):
        if names.count(name) > 1:
            raise Refused(400, f"A request may have only one {name.decode().title()} header.")
