"""`checkerq pool` and `checkerq flavor`."""

import json

import pytest

from tests.support.calls import QUEUE, ok
from tests.support.commands import Commands
from tests.support.pools import sqlite_uri, unreachable_uri


@pytest.fixture
def server(start_server):
    return start_server()


@pytest.fixture
def checkerq(server):
    return Commands(server.url)


def listing(checkerq, kind):
    return json.loads(checkerq(kind, "list", "--json"))


def test_a_pool_is_added_listed_changed_and_removed(server, checkerq, tmp_path):
    uri = sqlite_uri(tmp_path, "east")
    added = checkerq("pool", "add", "east", uri, "--option", "synchronous=normal")
    assert added.startswith("Added the pool east.\nWarning: ")
    ok(server.client().put(QUEUE), 201)
    table = [line.split() for line in checkerq("pool", "list").splitlines()]
    assert table == [["NAME", "WEIGHT", "QUEUES", "URI"], ["east", "100", "1", uri]]

    checkerq("pool", "set", "east", "--weight", 0)
    checkerq("pool", "set", "east", "--option", "partitions=8")
    (pool,) = listing(checkerq, "pool")
    assert (pool["weight"], pool["options"]) == (0, {"synchronous": "normal", "partitions": 8})

    assert "checkerq pool drain east" in checkerq.refusal("pool", "remove", "east")
    assert checkerq("pool", "remove", "east", "--force") == "Removed the pool east.\n"
    assert listing(checkerq, "pool") == []


def test_a_flavor_is_added_listed_changed_and_removed(checkerq, tmp_path):
    checkerq("pool", "add", "east", sqlite_uri(tmp_path, "east"))
    offers = ["durable=true", "disk=ssd", "huge=1e999", "note=\x9b2J"]
    checkerq("flavor", "add", "gold", "east", "default", *(f"--capability={o}" for o in offers))
    row = checkerq("flavor", "list").splitlines()[1]
    assert row.split()[:2] == ["gold", "east,default"]
    assert r"\x9b2J" in row

    checkerq("flavor", "set", "gold", "--pool", "east")
    checkerq("flavor", "set", "gold", "--capability", "note=quick")
    (gold,) = listing(checkerq, "flavor")
    assert gold["pool_list"] == ["east"]
    expected = {"durable": True, "disk": "ssd", "huge": "1e999", "note": "quick"}
    assert gold["capabilities"] == expected

    checkerq("flavor", "remove", "gold")
    assert listing(checkerq, "flavor") == []


def test_a_list_has_every_page(server, checkerq):
    names, http = [f"f{number:02}" for number in range(25)], server.client()
    for name in names:
        ok(http.put(f"/v1.1/flavors/{name}", json={"pool": "default"}), 201)
    assert [flavor["name"] for flavor in listing(checkerq, "flavor")] == names


def test_a_refusal_exits_with_1_and_a_usage_mistake_with_2(checkerq):
    for status, arguments, word in [
        (1, ["pool", "add", "east", unreachable_uri()], "no usable pool"),
        (1, ["pool", "add", "a/b", "sqlite://"], "ASCII letters"),
        (1, ["pool", "set", "east", "--weight", 1], "no pool 'east'"),
        (1, ["pool", "remove", "east"], "no pool 'east'"),
        (1, ["pool", "remove", "default"], "--store"),
        (1, ["pool", "drain", "default"], "No other pool"),
        (1, ["flavor", "add", "gold", "east"], "no pool 'east'"),
        (1, ["flavor", "remove", ".."], "no flavor"),
        (1, ["queue", "move", "jobs", "default"], "no such queue"),
        (2, ["pool", "add", "east", "sqlite://", "--option", "bare"], "NAME=VALUE"),
        (2, ["flavor", "add", "gold"], "POOL"),
        (2, ["queue", "move", "jobs"], "POOL or --cancel"),
        (2, ["queue", "move", "jobs", "east", "--cancel"], "POOL or --cancel"),
    ]:
        assert word in checkerq.refusal(*arguments, status=status)
