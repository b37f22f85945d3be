"""Sends small JSON requests straight to the server, for a fraction of the CPU time of httpx.

A worker makes five of them for each job. Files, proxies and all else are left to httpx.
"""

import socket
import ssl
import threading
import time
from collections.abc import Mapping

import httptools
import httpx

MAX_BODY_BYTES = 16 << 10
"""So little is sent in one write, and cannot be refused while it is still on its way."""
_IDLE_SECONDS = 5
"""A router may forget a connection that has been idle for long, and tell neither end."""


class Direct:
    """Keeps connections to one server. It raises the same errors as httpx."""

    def __init__(self, server: httpx.URL, trust: ssl.SSLContext | None) -> None:
        self._host, self._trust = server.raw_host.decode(), trust
        self._port, self._netloc = server.port or (443 if trust else 80), server.netloc.decode()
        self._idle: list[tuple[socket.socket, float]] = []
        self._lock, self._closed = threading.Lock(), False

    def send(
        self, method: str, path: str, headers: Mapping[str, str], body: bytes, limit: httpx.Timeout
    ) -> httpx.Response:
        """The path and the headers are sent as they are, so the caller must have checked them."""
        fields = {"Host": self._netloc, **headers, "Content-Length": len(body)}
        lines = "".join(f"{name}: {value}\r\n" for name, value in fields.items())
        try:
            connection = self._take() or self._connect(limit.connect)
            try:
                connection.settimeout(limit.read)
                connection.sendall(f"{method} {path} HTTP/1.1\r\n{lines}\r\n".encode() + body)
                reply = _Reply(connection)
            except BaseException:
                connection.close()
                raise
        except (OSError, httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
            raise httpx.NetworkError(str(error)) from None
        with self._lock:
            if reply.keeps_alive and not self._closed:
                self._idle.append((connection, time.monotonic()))
            else:
                connection.close()
        return httpx.Response(reply.status, headers=reply.headers, content=bytes(reply.body))

    def close(self) -> None:
        with self._lock:
            self._closed = True
            while self._idle:
                self._idle.pop()[0].close()

    def _take(self) -> socket.socket | None:
        with self._lock:
            while self._idle:
                connection, since = self._idle.pop()
                if time.monotonic() - since < _IDLE_SECONDS and not _has_hung_up(connection):
                    return connection
                connection.close()
        return None

    def _connect(self, seconds: float | None) -> socket.socket:
        connection = socket.create_connection((self._host, self._port), seconds)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        if self._trust:
            return self._trust.wrap_socket(connection, server_hostname=self._host)
        return connection


class _Reply:
    """Reads one reply. The parser calls the `on_` methods."""

    def __init__(self, connection: socket.socket) -> None:
        self.status, self.body, self.keeps_alive = 0, bytearray(), False
        self.headers: list[tuple[bytes, bytes]] = []
        self._parser, self._is_whole = httptools.HttpResponseParser(self), False
        while not self._is_whole and (data := connection.recv(1 << 16)):
            self._parser.feed_data(data)
        del self._parser  # It refers to this object, and the cycle would keep the body in memory.
        # A body may end with its connection. If that cuts JSON short, it does not parse.
        if self.status < 200:
            raise ConnectionError("Server disconnected without sending a response")

    def on_header(self, name: bytes, value: bytes) -> None:
        self.headers.append((name, value))

    def on_headers_complete(self) -> None:
        self.status = self._parser.get_status_code()

    def on_body(self, data: bytes) -> None:
        self.body += data

    def on_message_complete(self) -> None:
        # A status below 200 is only a notice, and the reply comes after it.
        if self.status < 200:
            self.headers.clear()
        else:
            self._is_whole, self.keeps_alive = True, self._parser.should_keep_alive()


def _has_hung_up(connection: socket.socket) -> bool:
    """An idle connection that is still open has nothing to read."""
    connection.setblocking(False)
    try:
        connection.recv(1)
    except OSError as error:
        return not isinstance(error, BlockingIOError | ssl.SSLWantReadError)
    return True
