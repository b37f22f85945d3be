"""The embedded store: `sqlite:///absolute/path.db`."""

import re
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import parse_qsl, unquote, urlsplit

from checkerq.errors import BadSetting, quoted
from checkerq.storage.sqlite.database import Database
from checkerq.storage.sqlite.tables import SqliteTables


def open_tables(uri: str, options: Mapping[str, object]) -> SqliteTables:
    path = _path(uri)
    settings = {**dict(parse_qsl(urlsplit(uri).query, keep_blank_values=True)), **options}
    synchronous = settings.pop("synchronous", "full")
    if settings:
        raise BadSetting(f"Unknown SQLite option {quoted(min(settings))}; there is synchronous.")
    if synchronous not in ("full", "normal"):
        raise BadSetting("The SQLite option synchronous must be full or normal.")
    return SqliteTables(Database(path, durable=synchronous == "full"))


def file_of(uri: str) -> Path | None:
    """The file that a store URI names; None if the URI is another driver's."""
    if not re.match(r"sqlite(\+[^:]*)?://", uri, re.IGNORECASE):
        return None
    try:
        return _path(uri)
    except ValueError:
        raise BadSetting("The store URI is malformed.") from None


def _path(uri: str) -> Path:
    parts = urlsplit(uri)
    path = unquote(parts.path)
    if parts.netloc or not path.strip("/") or "\0" in path or path.endswith(":memory:"):
        raise BadSetting("A SQLite URI needs a file's absolute path: sqlite:///path/to/file.db.")
    return Path("/", path.lstrip("/"))
