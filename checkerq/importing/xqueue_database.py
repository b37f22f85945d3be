"""Reads XQueue's tables, in SQLite or MySQL. It never writes to them."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from msgspec.structs import replace

from checkerq.errors import BadSetting, quoted
from checkerq.importing.xqueue_settings import Database

_MYSQL, _SQLITE = "django.db.backends.mysql", "django.db.backends.sqlite3"
_TIMEOUT = 60
_ROWS_AT_ONCE = 20
_CONNECTION_OPTIONS = ("ssl", "unix_socket", "read_default_file")


class User(NamedTuple):
    username: str
    password: str
    """Django's hash of it."""
    is_active: bool


class Row(NamedTuple):
    id: int
    queue_name: str
    xqueue_header: str
    xqueue_body: str
    s3_keys: str
    s3_urls: str


def overridden(database: Database, given: str) -> Database:
    """`given` is a SQLite file, or a mysql:// URL whose missing parts come from the settings."""
    if "://" not in given:
        return Database(_SQLITE, given)
    try:
        url = urlsplit(given)
        parts = {"host": url.hostname, "user": url.username, "password": url.password}
        parts |= {"name": url.path.lstrip("/"), "port": (url.port and str(url.port)) or None}
    except ValueError:
        url = None
    if url is None or url.scheme != "mysql":
        raise BadSetting("--database must be a SQLite file, or like mysql://USER@HOST:PORT/NAME.")
    known = database if "mysql" in database.engine else Database(_MYSQL, "xqueue")
    return replace(known, **{name: unquote(text) for name, text in parts.items() if text})


class Tables:
    def __init__(self, database: Database) -> None:
        self._connect: Callable[[], Any]
        self._error: type[Exception]
        if "sqlite" in database.engine:
            path = Path(database.name).expanduser().absolute()
            self._name, self._error = str(path), sqlite3.Error
            uri = f"{path.as_uri()}?mode=ro"
            self._connect = partial(sqlite3.connect, uri, uri=True, timeout=_TIMEOUT)
        elif "mysql" not in database.engine:
            raise BadSetting(f"Only MySQL and SQLite can be read, not {quoted(database.engine)}.")
        elif find_spec("pymysql") is None:
            raise BadSetting("Reading MySQL needs an extra: install checkerq[mysql].")
        else:
            import pymysql

            self._name = f"{database.name} on {database.host or 'localhost'}"
            self._error, self._connect = pymysql.Error, partial(pymysql.connect, **_login(database))

    def users(self) -> list[User]:
        query = f"SELECT {', '.join(User._fields)} FROM auth_user ORDER BY id"
        return [User(*row) for row in self._select(query)]

    def unretired(self) -> Iterator[Row]:
        """Oldest first. The ids are read first, because the table may hold years of old rows."""
        source = "FROM queue_submission WHERE retired = 0"
        ids = [str(int(row[0])) for row in self._select(f"SELECT id {source} ORDER BY id")]
        for start in range(0, len(ids), _ROWS_AT_ONCE):
            some = ", ".join(ids[start : start + _ROWS_AT_ONCE])
            query = f"SELECT {', '.join(Row._fields)} {source} AND id IN ({some}) ORDER BY id"
            yield from (Row(*row) for row in self._select(query))

    def _select(self, query: str) -> list[Any]:
        # Each query has its own connection, since an idle one may time out while files are copied.
        try:
            with closing(self._connect()) as connection, closing(connection.cursor()) as cursor:
                cursor.execute(query)
                return list(cursor.fetchall())
        except (self._error, OSError) as error:
            raise BadSetting(
                f"Cannot read XQueue's database {self._name}: {error}. Check --database."
            ) from None


def _login(database: Database) -> dict[str, Any]:
    host, port = database.host or "localhost", str(database.port or 3306)
    if not port.isdecimal():
        raise BadSetting(f"The database's PORT must be a number, not {quoted(port)}.")
    return {
        # As in Django, a host that starts with a slash is a Unix socket.
        "unix_socket" if host.startswith("/") else "host": host,
        "port": int(port),
        "database": database.name,
        "user": database.user,
        "password": str(database.password or "").encode(),
        "charset": "utf8mb4",
        "read_timeout": _TIMEOUT,
        **{name: v for name, v in database.options.items() if name in _CONNECTION_OPTIONS},
    }
