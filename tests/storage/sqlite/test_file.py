import asyncio
import os
import sqlite3
import stat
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


@pytest.mark.parametrize(
    ("left", "cause"), [(b"", "emptied"), (b"S", "emptied"), (None, "missing")]
)
async def test_a_lost_file_is_refused_and_its_log_is_kept(store, path, left, cause):
    log = path.with_name("store.db-wal")
    log.write_text("recent writes")
    if left is not None:
        path.write_bytes(left)
    with pytest.raises(Unavailable, match=cause):
        await store.ping()
    assert (path.read_bytes() if path.exists() else None) == left
    assert log.read_text() == "recent writes"


async def test_an_emptied_pool_is_refused_while_the_others_work(connect, queue, tmp_path):
    await queue.post("at home")
    await queue.store.registry.put_pool("east", f"sqlite://{tmp_path}/east.db", 1, {})
    await TestQueue(queue.store, queue.clock, "away").post("away")
    await queue.store.close()
    (tmp_path / "east.db").write_bytes(b"")
    restarted = connect()
    with pytest.raises(Unavailable, match="emptied"):
        await TestQueue(restarted, queue.clock, "away").page()
    assert bodies(await TestQueue(restarted, queue.clock).page()) == ["at home"]


async def test_a_reader_blocks_no_post_to_a_vacuumed_copy(queue, connect, path):
    await queue.post("before")
    copy = path.with_name("copy.db")
    sql(path, f"VACUUM INTO '{copy}'")
    assert sql(copy, "PRAGMA journal_mode") == [("delete",)]
    served = TestQueue(connect(f"sqlite://{copy}"), queue.clock)
    await served.store.ping()
    with closing(sqlite3.connect(copy)) as reader:
        reader.executescript("BEGIN; SELECT * FROM messages")
        await served.post("after")
    assert bodies(await served.page()) == ["before", "after"]


async def test_only_the_owner_can_read_the_store_and_its_companions(queue, path):
    umask = os.umask(0)
    try:
        await queue.post("secret")
        await queue.store.sweep()
    finally:
        os.umask(umask)
    modes = {file.name: stat.S_IMODE(file.stat().st_mode) for file in path.parent.iterdir()}
    assert modes == {f"store.db{end}": 0o600 for end in ("", "-wal", "-shm", "-lock", "-reserve")}


async def test_a_deleted_queues_rows_are_purged(store, queue, path):
    await queue.fill(1500)
    await store.delete_queue(queue.key)
    while await store.sweep():
        pass
    for table in ("messages", "queues_v2"):
        assert sql(path, f"SELECT count(*) FROM {table}") == [(0,)]
    # This belongs to the project, not to the queue.
    assert sql(path, "SELECT kind FROM entries_v2") == [("queues-stamp",)]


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
