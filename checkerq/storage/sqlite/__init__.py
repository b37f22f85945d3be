"""The embedded store: `sqlite:///absolute/path.db`."""

from collections.abc import Mapping
from pathlib import Path
from urllib.parse import parse_qsl, unquote, urlsplit

from checkerq.errors import BadSetting, quoted
from checkerq.storage.sqlite.database import Database
from checkerq.storage.sqlite.tables import SqliteTables


def open_tables(uri: str, options: Mapping[str, object]) -> SqliteTables:
    parts = urlsplit(uri)
    path = unquote(parts.path)
    if parts.netloc or not path.strip("/") or "\0" in path or path.endswith(":memory:"):
        raise BadSetting("A SQLite URI needs a file's absolute path: sqlite:///path/to/file.db.")
    settings = {**dict(parse_qsl(parts.query, keep_blank_values=True)), **options}
    synchronous = settings.pop("synchronous", "full")
    if settings:
        raise BadSetting(f"Unknown SQLite option {quoted(min(settings))}; there is synchronous.")
    if synchronous not in ("full", "normal"):
        raise BadSetting("The SQLite option synchronous must be full or normal.")
    database = Database(Path("/", path.lstrip("/")), durable=synchronous == "full")
    return SqliteTables(database)
