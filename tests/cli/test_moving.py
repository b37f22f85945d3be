"""`checkerq queue move`, `pool drain` and `catalogue copy`."""

import io
import sys

from checkerq.cli.output import show_progress
from tests.support.calls import CHECKER_QUEUE, QUEUE, bodies, ok, refused
from tests.support.commands import Commands
from tests.support.pools import move_path, sqlite_uri
from tests.support.proxy import PAGES, proxy_to
from tests.support.server import refusal, run, until


def post(http, *contents):
    ok(http.post(f"{QUEUE}/messages", json={"messages": [{"body": c} for c in contents]}), 201)


def messages(http):
    found = ok(http.get(f"{QUEUE}/messages?echo=true&include_claimed=true"))["messages"]
    return [{**message, "age": None} for message in found]


def test_a_move_takes_the_named_projects_queue(start_server, tmp_path):
    server = start_server()
    checkerq, mine, other = Commands(server.url), server.client("course"), server.client()
    post(mine, 1, 2)
    post(other, 3)
    checkerq("pool", "add", "east", sqlite_uri(tmp_path, "east"))
    moved = checkerq("queue", "move", "jobs", "east", "--project", "course")
    assert moved == "jobs is on the pool east.\n"
    assert bodies(messages(mine)) == [1, 2]
    assert checkerq("queue", "move", "jobs", "--cancel") == "jobs is on the pool default.\n"


def test_a_move_and_a_drain_outlast_a_proxys_pages(start_server, tmp_path, monkeypatch):
    monkeypatch.setattr("checkerq.cli.remote._POLL_INTERVAL", 0.02)
    server = start_server()
    post(server.client(), 1)
    Commands(server.url)("pool", "add", "east", sqlite_uri(tmp_path, "east"))
    with proxy_to(server) as proxy:
        for arguments, said in [
            (("queue", "move", "jobs", "east"), "jobs is on the pool east.\n"),
            (("pool", "drain", "east", "--to", "default"), "The pool east is empty.\n"),
        ]:
            proxy.faults = {"POST": [(502, b"")], "GET": list(PAGES)}
            assert Commands(proxy.url)(*arguments) == said
            assert not any(proxy.faults.values())
        proxy.faults = {"POST": [PAGES[0]]}
        assert "Check --url" in Commands(proxy.url).refusal("pool", "drain", "east")


def test_a_move_or_drain_that_fails_exits_with_the_reason(start_server, tmp_path):
    first, folder = start_server(), tmp_path / "disk"
    post(first.client(), 1)
    Commands(first.url)("pool", "add", "east", sqlite_uri(folder, "east"))
    first.stop()
    folder.rename(tmp_path / "unplugged")
    folder.touch()

    server = start_server()
    checkerq = Commands(server.url)
    for arguments in (["queue", "move", "jobs", "east"], ["pool", "drain", "default"]):
        assert "still on default. The SQLite store cannot be" in checkerq.refusal(*arguments)
    assert bodies(messages(server.client())) == [1]


def test_the_whole_way_from_the_embedded_store_to_mongodb(start_server, new_database, tmp_path):
    data, home = tmp_path / "data", new_database()
    old = start_server("--data", data)
    checkerq, http = Commands(old.url), old.client()
    copy = ("catalogue", "copy", home, "--data", data)

    ok(http.put(QUEUE, json={"term": "autumn"}), 201)
    post(http, {"a.b": 10**30}, 2, 3)
    (held,) = ok(http.post(f"{QUEUE}/claims?limit=1"), 201)["messages"]
    essays = CHECKER_QUEUE.replace("jobs", "essays")
    ok(http.post(f"{essays}/submission", json={"type": "essay", "payload": "words"}), 201)
    (leased,) = ok(http.post(f"{essays}/lease"), 201)["submissions"]
    ok(http.patch(leased["url"], json={"state": "SUCCESS", "result": "full marks"}), 204)
    before = messages(http)

    checkerq("pool", "add", "main", new_database())
    checkerq("flavor", "add", "gold", "main")
    assert "checkerq pool drain default" in checkerq.refusal(*copy)
    assert checkerq("pool", "drain", "default") == "The pool default is empty.\n"
    until(lambda: checkerq.run(*copy).exit_code == 0)

    assert messages(http) == before
    refused(http.put("/v1.1/queues/late"), 503)
    old.stop()
    stale = run("serve", "--bind", "127.0.0.1:0", "--data", data)
    assert "catalogue has moved" in refusal(stale)

    data.rename(tmp_path / "retired")
    http = start_server("--store", home).client()
    assert messages(http) == before
    assert ok(http.get(QUEUE)) == {"term": "autumn"}
    assert ok(http.get(leased["url"].removeprefix(old.url)))["result"] == "full marks"
    ok(http.delete(held["href"]), 204)
    assert bodies(messages(http)) == [2, 3]
    ok(http.put("/v1.1/queues/late", json={"_flavor": "gold"}), 201)
    assert ok(http.get(move_path("late")))["pool"] == "main"


def test_copying_from_a_mistyped_folder_makes_no_store(tmp_path):
    target = sqlite_uri(tmp_path, "new")
    assert "no store in" in refusal(run("catalogue", "copy", target, "--data", tmp_path / "typo"))
    assert list(tmp_path.iterdir()) == []


def test_the_bar_follows_progress_that_goes_backwards(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    show_progress("Moving", [(0, 90), (80, 90), (10, 70), (20, 70), (70, 70)])
    for shown in ("0/90", "80/90", "10/70", "20/70", "70/70"):
        assert f" {shown}" in terminal.getvalue()
