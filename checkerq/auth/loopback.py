"""An open server trusts its callers, so they must all be on this machine."""

import ipaddress
from functools import lru_cache
from urllib.parse import urlsplit

from checkerq.errors import Forbidden, quoted


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


@lru_cache(maxsize=64)
def check_local(host: str) -> None:
    """Refuse a foreign Host, which a web page could send through the operator's browser."""
    if not is_loopback(urlsplit(f"//{host}").hostname or ""):
        raise Forbidden(
            f"This server has no authentication, so it refuses the foreign Host {quoted(host)}. "
            "Call it as localhost or 127.0.0.1.",
            code="foreign_host",
        )
