"""Applies the environment's proxies and certificates, each only to the URLs that need it.

httpx reads all of these variables when a client is made, and fails on any that it cannot use.
"""

import ipaddress
import os
import re
import ssl
import threading
from collections.abc import Mapping
from functools import cached_property
from urllib.request import getproxies

import httpx

from checkerq.client.direct import Direct
from checkerq.client.errors import ClientError

# If connections were limited, long polls could use them all and delay a heartbeat.
_LIMITS = httpx.Limits(max_connections=None)
_PORTS = {"http": 80, "https": 443}
_WITH_PORT = re.compile(r"(\[.*\]|[^:]*):([0-9]{1,5})")
_TLS_VARIABLES = ("SSL_CERT_FILE", "SSL_CERT_DIR", "SSLKEYLOGFILE")


class Network(httpx.BaseTransport):
    """Raises `ClientError` at once if the environment keeps it from reaching `home`."""

    def __init__(self, home: httpx.URL) -> None:
        self._proxies, self._lock = getproxies(), threading.Lock()
        self._transports: dict[tuple[str, str | None], httpx.HTTPTransport] = {}
        self._transport(home.scheme, kind := proxy_kind(home, self._proxies))
        trust = self._trust if home.scheme == "https" else None
        self.direct = Direct(home, trust) if kind is None else None

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        kind = proxy_kind(request.url, self._proxies)
        try:
            return self._transport(request.url.scheme, kind).handle_request(request)
        except (httpx.ConnectError, httpx.ConnectTimeout, httpx.ProxyError) as error:
            if kind is None:
                raise
            cause = str(error).rstrip(".") or type(error).__name__
            raise httpx.ProxyError(f"{cause}, through the proxy in {_variable(kind)}") from None

    def close(self) -> None:
        if self.direct:
            self.direct.close()
        for transport in list(self._transports.values()):
            transport.close()

    @cached_property
    def _trust(self) -> ssl.SSLContext:
        return _certificates()

    def _transport(self, scheme: str, kind: str | None) -> httpx.HTTPTransport:
        with self._lock:
            if (scheme, kind) not in self._transports:
                self._transports[scheme, kind] = self._open(scheme, kind)
            return self._transports[scheme, kind]

    def _open(self, scheme: str, kind: str | None) -> httpx.HTTPTransport:
        # Plain HTTP gets a context that trusts nothing, and never uses it.
        trust = self._trust if scheme == "https" else ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        if kind is None:
            return httpx.HTTPTransport(trust, limits=_LIMITS)
        url = self._proxies[kind].strip()
        try:
            proxy = httpx.Proxy(url if "://" in url else f"http://{url}")
            if proxy.url.scheme == "https":
                proxy.ssl_context = _certificates()
            if proxy.url.host and (proxy.url.port or 0) <= 65_535:
                return httpx.HTTPTransport(trust, limits=_LIMITS, proxy=proxy)
        except ImportError:
            raise ClientError(
                f"{_variable(kind)} names a SOCKS proxy. Install httpx[socks] to use it, or put "
                "the server's host in NO_PROXY."
            ) from None
        except (ValueError, httpx.InvalidURL):
            pass
        # The value is not repeated, because it may hold a password.
        raise ClientError(f"{_variable(kind)} must be a URL like http://proxy.example.org:3128.")


def proxy_kind(url: httpx.URL, proxies: Mapping[str, str]) -> str | None:
    """The key in `proxies` of the proxy for this URL, or None if it is reached directly."""
    host, port = url.host.rstrip("."), url.port or _PORTS.get(url.scheme)
    exempt = ["127.0.0.0/8", "::1", "0.0.0.0", "::", "localhost"]
    exempt += re.split(r"[,\s]+", proxies.get("no", "").lower())
    if any(_covers(entry, host, port) for entry in exempt if entry):
        return None
    return next((kind for kind in (url.scheme, "all") if proxies.get(kind, "").strip()), None)


def _covers(entry: str, host: str, port: int | None) -> bool:
    """Whether an entry of NO_PROXY names this host. One that makes no sense names none."""
    entry = entry.rpartition("://")[2]
    if found := _WITH_PORT.fullmatch(entry):
        if int(found[2]) != port:
            return False
        entry = found[1]
    entry = re.sub(r"[\[\]]", "", entry)
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return entry == "*" or f".{host}".endswith(f".{entry.lstrip('*').strip('.')}")
    try:
        return entry == "*" or address in ipaddress.ip_network(entry, strict=False)
    except ValueError:
        return False


def _variable(kind: str) -> str:
    name = f"{kind}_proxy"
    return name if os.environ.get(name) else name.upper()


def _certificates() -> ssl.SSLContext:
    try:
        return httpx.create_ssl_context()
    except OSError as error:
        names = " or ".join(name for name in _TLS_VARIABLES if os.environ.get(name))
        cause = "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise ClientError(f"Cannot use {names or 'the trusted certificates'}: {cause}.") from None
