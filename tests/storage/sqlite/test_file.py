import asyncio
import sqlite3
from contextlib import closing

import pytest

from checkerq.errors import BadSetting, Unavailable
from checkerq.model import QueueKey
from checkerq.storage import Store
from checkerq.storage.sqlite import schema
from checkerq.storage.sqlite.database import Database
from tests.support.queue import TestQueue, bodies


def sql(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        return db.execute(statement).fetchall()


@pytest.mark.parametrize(("query", "level"), [("", 2), ("?synchronous=normal", 1)])
async def test_commits_are_synced_unless_the_uri_says_otherwise(
    connect, store_uri, monkeypatch, query, level
):
    seen, transaction = [], Database.transaction

    def watched(self):
        seen.extend(self.db.execute("SELECT * FROM pragma_journal_mode, pragma_synchronous"))
        return transaction(self)

    monkeypatch.setattr(Database, "transaction", watched)
    await connect(store_uri + query).delete_queue(QueueKey("a", "b"))
    assert set(seen) == {("wal", level)}


async def test_connections_that_race_to_create_the_file_all_succeed(connect, path):
    await asyncio.gather(*(connect().ping() for _ in range(6)))
    assert sql(path, "PRAGMA user_version") == [(len(schema.MIGRATIONS),)]


async def test_an_older_file_is_migrated_with_its_data(queue, connect, path, monkeypatch):
    await queue.post("old")
    monkeypatch.setattr(schema, "MIGRATIONS", [*schema.MIGRATIONS, "CREATE TABLE later (x)"])
    assert bodies(await TestQueue(connect(), queue.clock).page()) == ["old"]
    assert sql(path, "SELECT * FROM later") == []


async def test_a_newer_format_is_refused(store, connect, path):
    await store.ping()
    sql(path, "PRAGMA user_version = 99")
    with pytest.raises(BadSetting, match=r"format 99.*Upgrade checkerq"):
        await connect().ping()


async def test_another_programs_database_is_left_alone(store, path):
    sql(path, "CREATE TABLE theirs (x)")
    with pytest.raises(BadSetting, match="another program"):
        await store.ping()
    assert sql(path, "SELECT name FROM sqlite_master") == [("theirs",)]


async def test_a_file_that_is_no_database_is_named_as_such(store, path):
    path.write_text("not a database " * 100)
    with pytest.raises(Unavailable, match="not a database"):
        await store.ping()


async def test_a_deleted_queues_rows_are_purged(store, queue, path):
    await queue.fill(1500)
    await store.delete_queue(queue.key)
    while await store.sweep():
        pass
    for table in ("messages", "queues_v2", "entries_v2"):
        assert sql(path, f"SELECT count(*) FROM {table}") == [(0,)]


@pytest.mark.parametrize(
    ("uri", "cause"),
    [
        ("sqlite://relative.db", "absolute path"),
        ("sqlite:///:memory:", "absolute path"),
        ("sqlite:///x.db?speed=high", "'speed'"),
        ("sqlite:///x.db?synchronous=off", "full or normal"),
        ("redis://localhost", "unknown scheme 'redis'.*sqlite://"),
        ("x.db", "no scheme"),
    ],
)
def test_a_bad_uri_is_explained(clock, uri, cause):
    with pytest.raises(BadSetting, match=cause):
        Store(uri, clock)
