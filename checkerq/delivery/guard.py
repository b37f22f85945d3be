"""Limits where a user's URL may lead. The final check is on the address at connection time."""

import re
import socket
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from urllib.parse import quote, urlsplit

from checkerq.errors import Invalid

Address = IPv4Address | IPv6Address

MAX_URL_LENGTH = 4096

_METADATA = [
    ip_network(network)
    for network in (
        "100.100.100.200",  # Alibaba
        "168.63.129.16",  # Azure
        "192.0.0.192",  # Oracle
        "fd00:ec2::/32",  # AWS
        "fd20:ce::254",  # Google
    )
]
_CARRIES_IPV4 = [ip_network("64:ff9b::/96"), ip_network("::ffff:0:0/96")]
_HOST = re.compile(r"[a-z0-9_.-]{1,253}|[0-9a-f:.]{2,45}")
_ASCII = "".join(map(chr, range(0x21, 0x7F)))


class Guard:
    def __init__(self, allowed: Iterable[str], *, allow_loopback: bool) -> None:
        self._allowed = [ip_network(network, strict=False) for network in allowed]
        self._allow_loopback = allow_loopback
        self._why_host_refused = lru_cache(maxsize=256)(self._judge_host)

    def why_refused(self, address: Address) -> str | None:
        """The reason why nothing may be sent to this address, or None if it is allowed."""
        address = _unwrapped(address)
        if address.is_link_local or any(address in network for network in _METADATA):
            return "a link-local or cloud metadata address"
        if address.is_multicast or address.is_unspecified:
            return "not the address of one host"
        if address.is_loopback and self._allow_loopback:
            return None
        if any(address in network for network in self._allowed):
            return None
        site_local = isinstance(address, IPv6Address) and address.is_site_local
        if address.is_global and not (address.is_reserved or site_local):
            return None
        return "a loopback or private address that the server's delivery.allow does not list"

    def check_url(self, url: str, name: str) -> str:
        """Refuse what is plainly unusable, without asking DNS. Returns the URL as ASCII."""
        if len(url) > MAX_URL_LENGTH or not url.isprintable():
            raise Invalid(f"{name} must be at most {MAX_URL_LENGTH} printable characters.")
        try:
            parts = urlsplit(url)
            host, usable = parts.hostname or "", parts.port != 0 and url == url.strip()
            usable = usable and parts.netloc.isascii()  # `hostname` can hide non-ASCII letters.
        except ValueError:
            usable = False
        if not (usable and parts.scheme in ("http", "https") and _HOST.fullmatch(host)):
            raise Invalid(f"{name} must be an http or https URL with an ASCII host name.")
        if "@" in parts.netloc:
            raise Invalid(f"{name} must hold no login. The server's delivery.credentials can.")
        if reason := self._why_host_refused(host):
            raise Invalid(f"{name} leads to {reason}.", code="destination_refused")
        return quote(url, _ASCII)

    def _judge_host(self, host: str) -> str | None:
        reasons = [self.why_refused(address) for address in _plain_addresses(host)]
        return reasons[0] if reasons and all(reasons) else None


def _unwrapped(address: Address) -> Address:
    if isinstance(address, IPv4Address):
        return address
    if any(address in network for network in _CARRIES_IPV4):
        return IPv4Address(address.packed[-4:])
    return address.sixtofour or (address.teredo[1] if address.teredo else address)


def _plain_addresses(host: str) -> list[Address]:
    if f".{host.rstrip('.')}".endswith(".localhost"):
        return [ip_address("127.0.0.1"), ip_address("::1")]
    with suppress(ValueError):
        return [ip_address(host)]
    with suppress(OSError):
        return [IPv4Address(socket.inet_aton(host))]  # Spellings such as 0x7f.1.
    return []
