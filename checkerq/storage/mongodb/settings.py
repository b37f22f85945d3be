"""Checks a URI and its options, and adds the defaults that durability and deadlines need."""

import re
from collections.abc import Mapping
from typing import Any

from pymongo import uri_parser
from pymongo.errors import PyMongoError

from checkerq.errors import BadSetting, quoted
from checkerq.storage.secrecy import masked_uri

DEFAULT_DATABASE = "checkerq"

_DEFAULTS = {
    "w": "majority",
    "journal": True,
    "serverSelectionTimeoutMS": 3000,
    "connectTimeoutMS": 3000,
    # Callers give up sooner. This frees the thread that would wait for a frozen server for ever.
    "socketTimeoutMS": 10_000,
}
_DATABASE_NAME = re.compile(r"[A-Za-z0-9_-]{1,63}")


def client_settings(uri: str, options: Mapping[str, object]) -> tuple[str, str, dict[str, Any]]:
    """The URI, the database's name, and the client's keyword arguments."""
    if unknown := options.keys() - {"database"}:
        raise BadSetting(
            f"Unknown MongoDB option {quoted(min(unknown))}. There is database; put "
            "connection options in the URI."
        )
    parsed = _parse(uri)
    given = {name.lower(): value for name, value in parsed["options"].items()}
    if given.get("w") == 0:
        raise BadSetting("w=0 cannot work: checkerq must know whether a write happened.")
    name = options.get("database") or parsed["database"] or DEFAULT_DATABASE
    if parsed["collection"] or not isinstance(name, str) or not _DATABASE_NAME.fullmatch(name):
        raise BadSetting("The database's name must be 1 to 63 letters, digits, _ and -.")
    arguments = {
        option: value for option, value in _DEFAULTS.items() if option.lower() not in given
    }
    # The application name lets `abort_abandoned` recognise the transactions of checkerq servers.
    return uri, name, arguments | {"appname": f"checkerq/{name}"}


def _parse(uri: str) -> dict[str, Any]:
    # It is parsed as a plain URI, because parsing an SRV URI would query DNS.
    plain = re.sub(r"(?i)(?<=[?&])srv(ServiceName|MaxHosts)=", "appname=", uri)
    try:
        return uri_parser.parse_uri(plain.replace("mongodb+srv://", "mongodb://", 1))
    except (PyMongoError, ValueError, TypeError, OSError) as error:
        # The error may quote any part of the URI, so it is shown only if the URI holds no secret.
        hint = "Check its options, and percent-encode the password."
        cause = str(error)[:200] if masked_uri(uri) == uri else hint
        raise BadSetting(f"The MongoDB URI is not valid. {cause}") from None
