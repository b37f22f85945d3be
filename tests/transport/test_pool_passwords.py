"""A database's password is in no reply, log or greeting."""

import pytest

from tests.support.calls import QUEUE, ok, refused
from tests.support.mongod import with_database
from tests.support.pools import POOLS, sqlite_uri, unreachable_uri
from tests.support.server import refusal, run

SECRET = "opensesame"
EAST = f"{POOLS}/east"


@pytest.fixture
def store_uri(tmp_path):
    return sqlite_uri(tmp_path, "store")


def test_a_working_password_is_masked_and_survives_being_sent_back(start_mongod, start_server):
    cluster = start_mongod(nodes=0)
    cluster.nodes[0].command({"createUser": "ada", "pwd": SECRET, "roles": ["root"]})
    login = cluster.uri.replace("://", f"://ada:{SECRET}@") + "?authSource=admin"
    server, replies = start_server("--store", with_database(login, "home")), []
    http = server.client(event_hooks={"response": [replies.append]})

    uri = with_database(login, "east")
    wrong = uri.replace(SECRET, f"{SECRET}-not")
    refused(http.put(EAST, json={"uri": wrong, "weight": 1}), 400, "Authentication failed")
    ok(http.put(EAST, json={"uri": uri, "weight": 1}), 201)
    read = ok(http.get(f"{EAST}?detailed=true"))
    assert read["uri"] == uri.replace(SECRET, "***")
    ok(http.put(EAST, json=read | {"weight": 2}), 201)
    ok(http.put(QUEUE), 201)
    assert ok(http.get("/v1.1/health"))["east"]["message_volume"]["total"] == 0
    ok(http.get(f"{POOLS}?detailed=true"))

    server.stop()
    assert "ada:***@" in server.output
    assert SECRET not in server.output + "".join(reply.text for reply in replies)


async def test_a_refusal_does_not_repeat_the_password(api, caplog):
    uri = unreachable_uri(f"ada:{SECRET}@")
    for fields in [
        {"uri": uri},
        {"uri": f"{uri}&colour=red"},
        {"uri": uri + "x" * 5000},
        {"uri": [uri]},
        {"uri": uri.replace("mongodb", "carrier")},
        {"uri": uri.replace("mongodb", "sqlite")},
        {"uri": uri.replace("mongodb://", "")},
        {"uri": unreachable_uri(f"ada:{SECRET}@{SECRET}@")},
        {"uri": unreachable_uri(f"ada:{SECRET}/{SECRET}@")},
        {"uri": uri, "options": {"password": SECRET}},
    ]:
        reply = await api.put(EAST, json={"weight": 1, **fields})
        refused(reply, 400)
        assert SECRET not in reply.text + caplog.text


def test_a_server_that_cannot_reach_its_store_does_not_print_the_password(tmp_path):
    uri = unreachable_uri(f"ada:{SECRET}@")
    line = refusal(run("serve", "--bind", "127.0.0.1:0", "--store", uri, cwd=tmp_path))
    assert "ada:***@" in line
    assert SECRET not in line
