"""xqueue_rows.json holds what XQueue (171e9d1, Django 5.2) stored when it was sent these answers:

| Learner | Queue      | Answer                             | State                        |
| 1       | openedx    | "graded"                           | Retired                      |
| 2       | openedx    | "pulled"                           | Pulled, and never graded     |
| 3       | openedx    | "replaced", and then "é = '🎉'"    | The first is retired         |
| 4       | MITx/6.00x | "two files"                        | Waiting                      |
| 5       | MITx/6.00x | "many files", too many for a row   | Waiting                      |

Its users are lms (password "abc", from USERS), watcher ("only in the database") and former, who is
disabled. Files are written as Latin-1 text.
"""

import asyncio
import json
import sqlite3
import time
from contextlib import closing
from pathlib import Path

import pytest

from tests.support.commands import Commands
from tests.support.lms import Site

STORED = Path(__file__).with_name("xqueue_rows.json").read_text()


class XQueue:
    """XQueue's settings, database and media folder."""

    def __init__(self, folder, store_uri, lms_url):
        self._store_uri, self.settings = store_uri, folder / "xqueue.yml"
        self.database, self.media = folder / "xqueue.sqlite", folder / "media"
        stored = json.loads(STORED.replace("http://lms:8000", lms_url))
        self.tables = stored["tables"]
        for path, text in stored["media"].items():
            (self.media / path).parent.mkdir(parents=True, exist_ok=True)
            (self.media / path).write_bytes(text.encode("latin-1"))
        for table, rows in self.tables.items():
            self.sql(f"CREATE TABLE {table} ({', '.join(rows[0])})")
            for row in rows:
                self.insert(table, row)
        self.configure()

    def configure(self, **settings):
        database = {"ENGINE": "django.db.backends.sqlite3", "NAME": str(self.database)}
        usual = {"DATABASES": {"default": database}, "MEDIA_ROOT": str(self.media)}
        self.settings.write_text(json.dumps(usual | settings))

    def insert(self, table, row):
        self.sql(f"INSERT INTO {table} VALUES ({', '.join('?' * len(row))})", *row.values())

    def sql(self, statement, *values):
        with closing(sqlite3.connect(self.database, isolation_level=None)) as database:
            database.execute("PRAGMA synchronous = OFF")
            database.execute(statement, values)

    async def run_import(self, *flags, status=0, **env):
        """What the command printed."""
        arguments = (self.settings, "--project", "default", "--store", self._store_uri, *flags)
        run = Commands(None, **env).run
        ended = await asyncio.to_thread(run, "import", "xqueue", *arguments)
        assert ended.exit_code == status, ended.output
        return ended.output


@pytest.fixture
def lms():
    with closing(Site().start()) as site:
        yield site


@pytest.fixture
def xqueue(tmp_path, store_uri, lms, clock):
    clock.now = time.time() + 600  # The command runs on the real clock.
    return XQueue(tmp_path, store_uri, lms.url)
