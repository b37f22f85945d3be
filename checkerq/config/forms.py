"""Checks the settings that are paths, addresses, URLs or networks."""

import ipaddress
import os
import re
from collections.abc import Iterable
from pathlib import Path

from checkerq.errors import BadSetting, quoted

_URL = re.compile(
    r"https?://([A-Za-z0-9._-]+|\[[0-9A-Fa-f:]+\])(:[0-9]{1,5})?(/[A-Za-z0-9._~%-]+)*/?"
)


def check_path(text: str, name: str) -> None:
    try:
        path = str(Path(text).expanduser())
        if b"\0" not in os.fsencode(path) + path.encode():
            return
        cause = "holds a NUL"
    except RuntimeError:
        cause = "starts with an unknown home folder"
    except UnicodeError:
        cause = "needs a UTF-8 name and a UTF-8 locale"
    raise BadSetting(f"{name} is {quoted(text)}, which {cause}.")


def split_address(address: str, name: str = "bind") -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not re.fullmatch(r"[^/\s]+:[0-9]{1,5}", address) or int(port) > 65_535:
        raise BadSetting(f"{name} must be HOST:PORT, as in 127.0.0.1:8888, not {quoted(address)}.")
    return host.strip("[]"), int(port)


def check_url(url: str, name: str) -> None:
    if not _URL.fullmatch(url):
        raise BadSetting(f"{name} must be like https://example.org/path, with no login or query.")


def split_login(entry: str) -> tuple[str | None, str]:
    """The project that an entry of delivery.credentials is kept to, if any, and its URL."""
    found = re.fullmatch(r"(?!https?://)(.+?)\s*=\s*(https?://.*)", entry)
    return (found[1].strip(), found[2]) if found else (None, entry)


def check_origin(origin: str, name: str) -> None:
    found = _URL.fullmatch(origin)
    if origin != "*" and (found is None or found[3]):
        raise BadSetting(
            f"{name} must list origins like https://lms.example.org, with no path, "
            f"not {quoted(origin)}."
        )


def check_header_name(header: str, name: str) -> None:
    if not re.fullmatch(r"[A-Za-z0-9!#$%&'*+.^_`|~-]+", header):
        raise BadSetting(f"{name} must be a header's name, such as X-Org, not {quoted(header)}.")


def check_login_url(url: str, name: str) -> None:
    plain, logins = re.subn("(?<=://)[^:/@?#]+:[^/@?#\\[\\]]*@", "", url, count=1)
    if not (logins and _URL.fullmatch(plain)):
        raise BadSetting(
            f"{name} must list URLs like https://NAME:PASSWORD@example.org, with the password "
            "percent-encoded. Each may start with PROJECT=."
        )


def check_networks(networks: Iterable[str], name: str) -> None:
    for network in networks:
        try:
            ipaddress.ip_network(network, strict=False)
        except ValueError:
            raise BadSetting(
                f"{name} must list addresses or networks such as 10.0.0.0/8, not {quoted(network)}."
            ) from None
