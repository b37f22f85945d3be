import pytest

from tests.support.calls import bodies, ok
from tests.support.stores import sqlite_only
from tests.support.templates import Navigator


@sqlite_only
async def test_the_root_leads_to_each_home_without_any_header(api):
    api.headers.clear()
    root = ok(await api.get("/"), 300)
    version = next(version for version in root["versions"] if version["id"] == "1.1")
    assert "rel/claim" in ok(await api.get(version["links"][0]["href"]))["resources"]
    checker = next(link for link in root["links"] if link["rel"] == "checker")
    assert "rel/lease" in ok(await api.get(checker["href"]))["resources"]


@pytest.mark.parametrize("path", ["/v1.1", "/v1.1/"])
@pytest.mark.parametrize("accept", ["application/json-home", "application/json"])
@sqlite_only
async def test_home_is_a_cacheable_json_home_document(api, path, accept):
    reply = await api.get(path, headers={"Accept": accept})
    assert "rel/queues" in ok(reply)["resources"]
    assert reply.headers["Content-Type"] == "application/json-home"
    assert reply.headers["Cache-Control"] == "max-age=86400"


@pytest.mark.parametrize(
    ("rel", "path", "parameters", "methods"),
    [
        ("queues", "", "marker limit detailed", "GET"),
        ("queue", "/{queue_name}", "", "PUT DELETE"),
        ("queue-stats", "/{queue_name}/stats", "", "GET"),
        ("post-messages", "/{queue_name}/messages", "", "POST"),
        ("messages", "/{queue_name}/messages", "marker limit echo include_claimed", "GET"),
        ("messages-delete", "/{queue_name}/messages", "ids pop", "DELETE"),
        ("claim", "/{queue_name}/claims", "limit", "POST"),
    ],
)
@sqlite_only
async def test_home_has_the_specified_relations(api, rel, path, parameters, methods):
    resource = ok(await api.get("/v1.1"))["resources"][f"rel/{rel}"]
    assert resource["href-template"].partition("{?")[0] == f"/v1.1/queues{path}"
    assert set(parameters.split()) <= resource["href-vars"].keys()
    hints = resource["hints"]
    assert set(methods.split()) <= set(hints["allow"])
    assert "application/json" in hints["formats"]
    assert ("application/json" in hints.get("accept-post", [])) == (methods == "POST")


async def test_a_client_reaches_every_operation_from_home(api, tmp_path):
    call = Navigator(api, ok(await api.get("/v1.1")))
    queue = {"queue_name": "jobs"}

    for method in ("GET", "HEAD"):
        ok(await call(method, "ping", headers={"X-Forwarded-For": "192.0.2.7"}), 204)
        ok(await call(method, "health"))
    ok(await call("PUT", "queue", {"team": 7}, **queue), 201)
    assert ok(await call("GET", "queue", **queue)) == {"team": 7}
    assert ok(await call("GET", "queues", detailed="true"))["queues"][0]["metadata"] == {"team": 7}

    batch = {"messages": [{"body": body} for body in "abc"]}
    ok(await call("POST", "post-messages", batch, **queue), 201)
    a, b, _ = (m["id"] for m in ok(await call("GET", "messages", echo="true", **queue))["messages"])
    assert ok(await call("GET", "message", message_id=a, **queue))["body"] == "a"
    assert bodies(ok(await call("GET", "messages-by-ids", ids=b, **queue))["messages"]) == ["b"]

    held = ok(await call("POST", "claim", limit=2, **queue), 201)["messages"]
    claim = {"claim_id": held[0]["claim_id"], **queue}
    ok(await call("PATCH", "claim-renew", {"ttl": 77}, **claim), 204)
    assert ok(await call("GET", "claim-get", **claim))["ttl"] == 77
    ok(await call("DELETE", "message-delete", message_id=a, **claim), 204)
    ok(await call("DELETE", "claim-release", **claim), 204)
    assert bodies(ok(await call("DELETE", "messages-delete", pop=1, **queue))["messages"]) == ["b"]
    assert ok(await call("GET", "queue-stats", **queue))["messages"]["total"] == 1
    ok(await call("DELETE", "queue", **queue), 204)

    pool, flavor = {"pool": "second"}, {"flavor": "gold"}
    ok(await call("PUT", "pool", {"uri": f"sqlite://{tmp_path}/2.db", "weight": 1}, **pool), 201)
    ok(await call("PATCH", "pool", {"weight": 2}, **pool), 204)
    assert ok(await call("GET", "pools"))["pools"] == [ok(await call("GET", "pool", **pool))]
    ok(await call("PUT", "flavor", pool, **flavor), 201)
    ok(await call("PATCH", "flavor", {"capabilities": {}}, **flavor), 204)
    assert ok(await call("GET", "flavors"))["flavors"] == [
        ok(await call("GET", "flavor", **flavor))
    ]
    ok(await call("DELETE", "flavor", **flavor), 204)
    ok(await call("DELETE", "pool-delete", **pool), 204)

    assert call.unused == set()
