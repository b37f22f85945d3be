"""A third party's driver, installed as an entry point. It is the example in docs/pools.md."""

import re

import pytest

from tests.support.calls import QUEUE, bodies, ok, refused
from tests.support.commands import Commands
from tests.support.installs import ROOT
from tests.support.pools import POOLS, sqlite_uri


@pytest.fixture
def server(start_server, tmp_path):
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/pools.md").read_text(), re.S)
    info = tmp_path / "site" / "folder_store-1.0.dist-info"
    info.mkdir(parents=True)
    (info.parent / "folder_store.py").write_text(example)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: folder-store\nVersion: 1.0\n")
    points = "folder = folder_store:open_tables\nbroken = folder_store:missing\n"
    (info / "entry_points.txt").write_text(f"[checkerq.storage]\n{points}")
    return start_server(env={"PYTHONPATH": info.parent, "XDG_CACHE_HOME": tmp_path / "cache"})


def test_a_queue_moves_among_it_sqlite_and_mongodb(server, new_database, tmp_path):
    checkerq, http = Commands(server.url), server.client()
    checkerq("pool", "add", "theirs", f"folder://{tmp_path}/theirs", "--option", "file=q.db")
    checkerq("pool", "add", "mongo", new_database(), "--weight", 0)
    checkerq("pool", "add", "lite", sqlite_uri(tmp_path, "lite"), "--weight", 0)
    route = ["mongo", "theirs", "lite"]
    for pool in route:
        ok(http.post(f"{QUEUE}/messages", json={"messages": [{"body": pool}]}), 201)
        assert checkerq("queue", "move", "jobs", pool) == f"jobs is on the pool {pool}.\n"
    assert bodies(ok(http.post(f"{QUEUE}/claims"), 201)["messages"]) == route
    assert (tmp_path / "theirs/q.db").exists()
    operations = ok(http.get("/v1.1/health"))["theirs"]["operation_status"]
    assert {status["succeeded"] for status in operations.values()} == {True}


def test_its_refusal_reaches_the_operator(server, tmp_path):
    pool = {"uri": f"folder://{tmp_path}", "weight": 1, "options": {"colour": "red"}}
    refused(server.client().put(f"{POOLS}/theirs", json=pool), 400, "The only option is file.")


def test_a_driver_that_cannot_be_loaded_is_a_clear_refusal(server):
    pool = {"uri": "broken://somewhere", "weight": 1}
    refused(server.client().put(f"{POOLS}/theirs", json=pool), 400, "broken")
