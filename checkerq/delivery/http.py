"""The client for all outgoing HTTP. It follows no redirect, keeps no cookie and uses no proxy."""

import base64
import errno
import socket
from collections.abc import Mapping
from ipaddress import ip_address
from typing import Any
from urllib.parse import unquote, urlsplit

import aiohttp
import yarl

from checkerq.config.settings import DeliverySettings
from checkerq.core.uploads import IN_MEMORY_BYTES, Upload
from checkerq.delivery.guard import Guard
from checkerq.delivery.resolver import Resolver
from checkerq.errors import Error

_PORTS = {"http": 80, "https": 443}
_IGNORED_REPLY_BYTES = 64 << 10


class Undelivered(Error):
    code = "undelivered"


class Http:
    def __init__(self, guard: Guard, settings: DeliverySettings) -> None:
        self._guard, self._settings = guard, settings
        self._session: aiohttp.ClientSession | None = None

    async def post(
        self,
        url: str,
        body: bytes | Upload,
        headers: Mapping[str, str],
        *,
        seconds: float | None = None,
        reply_limit: int = 0,
        login: bool = True,
    ) -> bytes:
        """Raises `Undelivered` unless the answer is 2xx. Given `reply_limit`, returns its body."""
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
                headers={**headers, **(self._login(url) if login else {})},
                allow_redirects=False,
                timeout=aiohttp.ClientTimeout(total=seconds),
            ) as response:
                if not 200 <= response.status < 300:
                    raise Undelivered(f"It answered with the status {response.status}.")
                reply = bytearray()
                async for chunk in response.content.iter_any():
                    reply += chunk
                    if len(reply) > (reply_limit or _IGNORED_REPLY_BYTES):
                        break
                if reply_limit and len(reply) > reply_limit:
                    raise Undelivered(f"Its answer was longer than {reply_limit} bytes.")
                return bytes(reply)
        except TimeoutError:
            raise Undelivered(f"It did not answer within {seconds} seconds.") from None
        except aiohttp.ClientConnectorError as error:
            # `os_error` is not used, because older releases leave it unset for a bad certificate.
            cause = error.strerror or error.__cause__
            raise Undelivered(f"It cannot be reached: {cause}.") from None
        except (aiohttp.ClientError, OSError, ValueError) as error:
            # The error's text is left out, because it may quote the URL or the other side's reply.
            raise Undelivered(f"The exchange broke off: {type(error).__name__}.") from None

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
            )
        return self._session

    def _guarded_socket(self, resolved: Any) -> socket.socket:
        family, kind, protocol, _, (host, *_) = resolved
        if reason := self._guard.why_refused(ip_address(host)):
            raise PermissionError(errno.EACCES, f"it is {reason}")
        return socket.socket(family, kind, protocol)

    def _login(self, url: str) -> dict[str, str]:
        path = unquote(urlsplit(url).path) + "/"
        for known in self._settings.credentials:
            parts = urlsplit(known)
            inside = path.startswith(parts.path.rstrip("/") + "/") and "/../" not in path
            if inside and origin(known) == origin(url):
                pair = f"{unquote(parts.username or '')}:{unquote(parts.password or '')}"
                return {"Authorization": f"Basic {base64.b64encode(pair.encode()).decode()}"}
        return {}


def origin(url: str) -> str:
    parts = urlsplit(url)
    host = f"[{parts.hostname}]" if ":" in (parts.hostname or "") else parts.hostname
    return f"{parts.scheme}://{host}:{parts.port or _PORTS[parts.scheme]}"
