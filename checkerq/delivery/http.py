"""The client for all outgoing HTTP. It follows no redirect, keeps no cookie and uses no proxy."""

import asyncio
import base64
import errno
import socket
from collections.abc import Mapping
from contextlib import suppress
from ipaddress import ip_address
from typing import Any
from urllib.parse import unquote, urlsplit

import aiohttp
import yarl

from checkerq.config.forms import split_login
from checkerq.config.settings import DeliverySettings
from checkerq.core.uploads import IN_MEMORY_BYTES, Upload
from checkerq.delivery.guard import Guard
from checkerq.delivery.resolver import Resolver
from checkerq.errors import Error

_PORTS = {"http": 80, "https": 443}
_IGNORED_REPLY_BYTES, _IGNORED_REPLY_SECONDS = 64 << 10, 1.0
_MAX_HEADER_BYTES, _MAX_HEADERS = 256 << 10, 256
"""Far above what sites send in cookies and security policies."""


class Undelivered(Error):
    code = "undelivered"

    def __init__(self, description: str, status: int | None = None, *, sent: bool = True) -> None:
        super().__init__(description)
        self.status, self.sent = status, sent
        """`sent` is False if nothing can have arrived, as when there was no connection."""


class Http:
    def __init__(self, guard: Guard, settings: DeliverySettings) -> None:
        self._guard, self._settings = guard, settings
        self._logins = [split_login(entry) for entry in settings.credentials]
        self._session: aiohttp.ClientSession | None = None

    async def post(
        self,
        url: str,
        body: bytes | Upload,
        headers: Mapping[str, str],
        *,
        seconds: float | None = None,
        reply_limit: int = 0,
        login_of: str | None = None,
    ) -> bytes:
        """Raises `Undelivered` unless the answer is 2xx. Given `reply_limit`, returns its body.

        `login_of` is the project whose entry in `delivery.credentials` may be sent.
        """
        seconds = seconds or self._settings.timeout
        if isinstance(body, Upload):
            headers = {**headers, "Content-Length": str(body.size)}
        elif len(body) > IN_MEMORY_BYTES:
            # In chunks, so that the connection does not buffer a second copy.
            headers, body = {**headers, "Content-Length": str(len(body))}, Upload.of("", body)
        try:
            async with self._open().post(
                yarl.URL(url, encoded=True),
                data=body if isinstance(body, bytes) else body.chunks(),
                headers={**headers, **(self._login(login_of, url) if login_of else {})},
                allow_redirects=False,
                timeout=aiohttp.ClientTimeout(total=seconds, connect=0.9 * seconds),
            ) as response:
                if not 200 <= response.status < 300:
                    raise Undelivered(
                        f"It answered with the status {response.status}.", response.status
                    )
                if reply_limit:
                    return await _read(response, reply_limit)
                # The status says that it has arrived. Reading the body only saves the connection.
                with suppress(aiohttp.ClientError, OSError, Undelivered):
                    async with asyncio.timeout(_IGNORED_REPLY_SECONDS):
                        await _read(response, _IGNORED_REPLY_BYTES)
                return b""
        except aiohttp.ConnectionTimeoutError:
            raise Undelivered(f"It did not answer within {seconds} seconds.", sent=False) from None
        except TimeoutError:
            raise Undelivered(f"It did not answer within {seconds} seconds.") from None
        except aiohttp.ClientConnectorError as error:
            # `os_error` is not used, because older releases leave it unset for a bad certificate.
            cause = error.strerror or error.__cause__
            raise Undelivered(f"It cannot be reached: {cause}.", sent=False) from None
        except (aiohttp.ClientError, OSError, ValueError) as error:
            # The error's text is left out, because it may quote the URL or the other side's reply.
            raise Undelivered(f"The exchange broke off: {type(error).__name__}.") from None

    async def status_of(self, url: str) -> int | None:
        """The status of a GET, or None if nothing answers."""
        timeout = aiohttp.ClientTimeout(total=self._settings.timeout)
        with suppress(aiohttp.ClientError, OSError, ValueError):
            target = yarl.URL(url, encoded=True)
            async with self._open().get(target, allow_redirects=False, timeout=timeout) as response:
                return response.status
        return None

    async def text_of(self, url: str, seconds: float, limit: int, login_of: str) -> str:
        """The body that a GET is answered with, whatever its status. Empty if that fails."""
        with suppress(aiohttp.ClientError, OSError, ValueError, Undelivered):
            async with self._open().get(
                yarl.URL(url, encoded=True),
                headers=self._login(login_of, url),
                allow_redirects=False,
                timeout=aiohttp.ClientTimeout(total=seconds),
            ) as response:
                return (await _read(response, limit)).decode(errors="replace")
        return ""

    async def close(self) -> None:
        if self._session is not None:
            await self._session.close()

    def _open(self) -> aiohttp.ClientSession:
        if self._session is None:
            self._session = aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(
                    limit=0,
                    keepalive_timeout=1,
                    socket_factory=self._guarded_socket,
                    resolver=Resolver(),
                    use_dns_cache=False,
                ),
                cookie_jar=aiohttp.DummyCookieJar(),
                headers={"User-Agent": "checkerq", "Accept-Encoding": "identity"},
                auto_decompress=False,
                max_line_size=_MAX_HEADER_BYTES,
                max_field_size=_MAX_HEADER_BYTES,
                max_headers=_MAX_HEADERS,
            )
        return self._session

    def _guarded_socket(self, resolved: Any) -> socket.socket:
        family, kind, protocol, _, (host, *_) = resolved
        if reason := self._guard.why_refused(ip_address(host)):
            raise PermissionError(errno.EACCES, f"it is {reason}")
        return socket.socket(family, kind, protocol)

    def _login(self, project: str, url: str) -> dict[str, str]:
        path = unquote(urlsplit(url).path) + "/"
        own = [known for owner, known in self._logins if owner == project]
        for known in own + [known for owner, known in self._logins if owner is None]:
            parts = urlsplit(known)
            inside = path.startswith(parts.path.rstrip("/") + "/") and "/../" not in path
            if inside and origin(known) == origin(url):
                pair = f"{unquote(parts.username or '')}:{unquote(parts.password or '')}"
                return {"Authorization": f"Basic {base64.b64encode(pair.encode()).decode()}"}
        return {}


async def _read(response: aiohttp.ClientResponse, limit: int) -> bytes:
    reply = bytearray()
    async for chunk in response.content.iter_any():
        reply += chunk
        if len(reply) > limit:
            raise Undelivered(f"Its answer was longer than {limit} bytes.")
    return bytes(reply)


def origin(url: str) -> str:
    parts = urlsplit(url)
    host = f"[{parts.hostname}]" if ":" in (parts.hostname or "") else parts.hostname
    return f"{parts.scheme}://{host}:{parts.port or _PORTS[parts.scheme]}"
