import asyncio
import shutil
import sqlite3
import stat
import time
from contextlib import closing

import pytest

from checkerq.model import QueueKey
from checkerq.storage import Store
from checkerq.storage.sqlite import backup, schema
from tests.failures.load import BATCH, QUEUE, Load
from tests.support.commands import Commands

checkerq = Commands(None)


@pytest.fixture
def data(tmp_path):
    """A store's folder, with no server on it."""
    folder = tmp_path / "data"
    checkerq("account", "add", "ada", "--project", "cs", "--role", "admin", "--data", folder)
    return folder


@pytest.fixture
def copy(tmp_path):
    (tmp_path / "backups").mkdir()
    return tmp_path / "backups/checkerq.db"


def pragma(path, name):
    with closing(sqlite3.connect(path)) as db:
        return db.execute(f"PRAGMA {name}").fetchone()[0]


def bodies(client):
    url = f"{QUEUE}/messages?echo=true&include_claimed=true&limit=20"
    while (page := client.get(url).json())["messages"]:
        yield from (message["body"] for message in page["messages"])
        url = page["links"][0]["href"]


def test_a_backup_taken_under_load_restores_one_moment(start_server, tmp_path, copy):
    server = start_server("--data", "live")
    form = {"submission": (None, '{"type": "essay", "payload": 1}'), "a.txt": ("a.txt", b"text")}
    essay = server.client().post("/checker/v1/queue/essays/submission", files=form).json()
    with Load([server]) as load:
        load.progress()
        posted, deleted = set(load.acknowledged), set(load.deleted)
        checkerq("backup", copy, "--data", tmp_path / "live")
        touched = set(load.maybe_deleted)
        load.progress()
    load.check(server.client())
    assert list(copy.parent.iterdir()) == [copy]
    assert stat.S_IMODE(copy.stat().st_mode) == 0o600

    (tmp_path / "restored").mkdir()
    shutil.copy(copy, tmp_path / "restored/checkerq.db")
    client = start_server("--data", "restored").client()
    found = list(bodies(client))
    assert posted - touched <= set(found)
    assert deleted.isdisjoint(found)
    # One producer posts whole batches in order, and one consumer takes them in order.
    assert found == list(range(found[0], found[-1] + 1))
    assert (found[-1] + 1) % BATCH == 0
    (file,) = client.get(f"/checker/v1/submission/{essay['id']}").json()["files"]
    assert client.get(file["url"]).content == b"text"
    assert client.post("/checker/v1/queue/essays/lease").status_code == 201
    assert pragma(tmp_path / "restored/checkerq.db", "journal_mode") == "wal"


def test_a_file_is_replaced_only_by_force(data, copy):
    copy.write_text("precious")
    assert "--force" in checkerq.refusal("backup", copy, "--data", data)
    assert copy.read_text() == "precious"
    checkerq("backup", copy, "--data", data, "--force")
    assert "ada" in checkerq("account", "list", "--data", copy.parent)


def test_a_file_that_appears_during_the_copy_is_kept(data, copy, monkeypatch):
    monkeypatch.setattr(backup.os, "fsync", lambda _: copy.write_text("precious"))
    assert "exists" in checkerq.refusal("backup", copy, "--data", data)
    assert [path.read_text() for path in copy.parent.iterdir()] == ["precious"]


@pytest.mark.parametrize(
    ("target", "complaint"),
    [
        ("data/checkerq.db", "the store itself"),
        ("data/checkerq.db-wal", "the store itself"),
        ("data", "is a folder"),
        ("nowhere/copy.db", "No such file"),
        ("busy.db", "may be in use"),
    ],
)
def test_force_does_not_write_just_anywhere(tmp_path, data, target, complaint):
    (tmp_path / "busy.db-wal").touch()
    assert complaint in checkerq.refusal("backup", tmp_path / target, "--data", data, "--force")


def test_a_damaged_store_leaves_the_last_good_backup(data, copy):
    copy.write_text("good")
    with (data / "checkerq.db").open("r+b") as file:
        file.seek(-4096, 2)
        file.write(b"\xff" * 4096)
    assert "checkerq.db" in checkerq.refusal("backup", copy, "--data", data, "--force")
    assert [path.read_text() for path in copy.parent.iterdir()] == ["good"]


def test_a_missing_store_is_not_taken_for_an_empty_one(tmp_path):
    flags = ("--data", tmp_path / "typo")
    assert "no store" in checkerq.refusal("backup", tmp_path / "copy.db", *flags, status=2)
    assert list(tmp_path.iterdir()) == []


def test_mongodb_is_left_to_its_own_tools(copy):
    uri = "mongodb://ada:hunter2@db.invalid/q"
    complaint = checkerq.refusal("backup", copy, "--store", uri, status=2)
    assert "mongodump" in complaint
    assert "hunter2" not in complaint


def test_pools_that_hold_queues_are_named_as_left_out(tmp_path, data, copy):
    async def spread():
        store = Store(f"sqlite://{data}/checkerq.db", time.time)
        for name, weight in (("east", 1), ("spare", 0)):
            await store.registry.put_pool(name, f"sqlite://{tmp_path}/{name}.db", weight, {})
        await store.put_queue(QueueKey("cs", "jobs"), lambda _: b"{}")
        await store.close()

    asyncio.run(spread())
    ended = checkerq.run("backup", copy, "--data", data)
    (warning,) = ended.stderr.splitlines()
    assert (ended.exit_code, "pool east holds 1" in warning) == (0, True)


def test_a_newer_release_backs_up_without_migrating(data, copy, monkeypatch):
    before = pragma(data / "checkerq.db", "user_version")
    monkeypatch.setattr(schema, "MIGRATIONS", [*schema.MIGRATIONS, "CREATE TABLE later (x)"])
    checkerq("backup", copy, "--data", data)
    assert pragma(data / "checkerq.db", "user_version") == pragma(copy, "user_version") == before
