"""Where a request really came from, and the URL by which its sender knows this server."""

import ipaddress
import re
from functools import lru_cache
from urllib.parse import urlsplit

from checkerq.config import Config
from checkerq.errors import Invalid, quoted
from checkerq.transport.shared.request import Request, checked_host

_PREFIX = re.compile(r"(/[A-Za-z0-9._~%-]+)*")
_DEFAULT_PORTS = {"http": ":80", "https": ":443"}


class Proxies:
    def __init__(self, config: Config) -> None:
        self._public_url = config.public_url.rstrip("/")
        self._networks = [ipaddress.ip_network(n, strict=False) for n in config.trusted_proxies]
        self._trusts = lru_cache(maxsize=4096)(self._is_trusted)

    def trusted(self, req: Request) -> bool:
        return bool(self._networks) and self._trusts(_peer(req))

    def base_url(self, req: Request) -> str:
        if self._public_url:
            return self._public_url
        if not self.trusted(req):
            return f"{_scheme(req)}://{req.authority}"
        scheme = _last(req, b"x-forwarded-proto").lower() or _scheme(req)
        host, prefix = (
            _last(req, b"x-forwarded-host"),
            _last(req, b"x-forwarded-prefix").rstrip("/"),
        )
        if scheme not in _DEFAULT_PORTS:
            raise Invalid(f"X-Forwarded-Proto must be http or https, not {quoted(scheme)}.")
        if not _PREFIX.fullmatch(prefix):
            raise Invalid(f"X-Forwarded-Prefix must be a path, not {quoted(prefix)}.")
        return (
            f"{scheme}://{checked_host(host.encode('latin-1')) if host else req.authority}{prefix}"
        )

    def client_address(self, req: Request) -> str:
        """The nearest address that is not a trusted proxy. Earlier addresses can be forged."""
        address = _peer(req)
        hops = req.raw.get(b"x-forwarded-for", b"").decode("latin-1").split(",")
        while self._trusts(address) and hops and (hop := _address(hops.pop())):
            address = str(hop)
        return address

    def _is_trusted(self, text: str) -> bool:
        address = _address(text)
        return address is not None and any(address in network for network in self._networks)


def same_origin(origin: str, base_url: str) -> bool:
    return origin.lower() == bare_origin(base_url)


def bare_origin(url: str) -> str:
    """A URL's origin, as a browser writes it."""
    own = urlsplit(url.lower())
    return f"{own.scheme}://{own.netloc.removesuffix(_DEFAULT_PORTS[own.scheme])}"


def _scheme(req: Request) -> str:
    return "https" if req.scope["scheme"] in ("https", "wss") else "http"


def _peer(req: Request) -> str:
    return str(_address((req.scope.get("client") or ("",))[0]) or "")


@lru_cache(maxsize=4096)
def _address(text: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        address = ipaddress.ip_address(text.strip().partition("%")[0])
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address


def _last(req: Request, header: bytes) -> str:
    """A proxy appends to what the client sent, so only the last value can be trusted."""
    return req.raw.get(header, b"").decode("latin-1").rpartition(",")[2].strip()
