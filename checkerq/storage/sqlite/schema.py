"""Brings a database file to the current format. Migration N is `migrations/00N.sql`."""

import sqlite3
from importlib.resources import files

from checkerq.errors import BadSetting

APPLICATION_ID = 0x63686B71  # "chkq"
MIGRATIONS = [
    script.read_text(encoding="utf-8")
    for script in sorted(files(__package__).joinpath("migrations").iterdir(), key=str)
]


def is_current(db: sqlite3.Connection, name: str) -> bool:
    return _version(db, name) == len(MIGRATIONS)


def migrate(db: sqlite3.Connection, name: str) -> None:
    """The caller holds the write lock. Each step is one transaction."""
    version = _version(db, name)
    for number, script in enumerate(MIGRATIONS[version:], start=version + 1):
        db.executescript(
            f"BEGIN IMMEDIATE; {script}; PRAGMA application_id = {APPLICATION_ID};"
            f"PRAGMA user_version = {number}; COMMIT"
        )


def _version(db: sqlite3.Connection, name: str) -> int:
    application, version, tables = db.execute(
        "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_master)"
        " FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if application != APPLICATION_ID and (tables or version):
        raise BadSetting(f"{name} is another program's database. Choose a different file.")
    if version > len(MIGRATIONS):
        raise BadSetting(
            f"{name} has storage format {version}, and this checkerq reads up to format "
            f"{len(MIGRATIONS)}. Upgrade checkerq."
        )
    return int(version)
