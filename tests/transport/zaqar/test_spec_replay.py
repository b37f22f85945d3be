"""Each exchange of the v1.1 specification, against a real server."""

import re

import pytest

from tests.support.calls import bodies, ok, refused

QUEUE = "/v1.1/queues/renders"
FRAMES = [{"frame": 1, "scene": "harbour"}, {"frame": 2, "scene": "attic"}]


@pytest.fixture
def http(server):
    return server.client()


def post_frames(http):
    batch = [{"ttl": 900, "body": FRAMES[0]}, {"body": FRAMES[1]}]
    return http.post(f"{QUEUE}/messages", json={"messages": batch})


def test_base_endpoints(server, http):
    assert ok(http.get("/"), 300)["versions"][0]["id"] == "1.1"

    home = http.get("/v1.1")
    assert home.headers["Content-Type"] == "application/json-home"
    assert home.headers["Cache-Control"] == "max-age=86400"
    stats = ok(home)["resources"]["rel/queue-stats"]
    assert stats["href-template"] == "/v1.1/queues/{queue_name}/stats"

    health = ok(http.get("/v1.1/health"))
    assert health.pop("catalog_reachable") is True
    assert [pool["storage_reachable"] for pool in health.values()] == [True]
    assert ok(http.head("/v1.1/health")) is None

    balancer = server.client(headers={"X-Forwarded-For": "192.0.2.7"})
    for method in ("GET", "HEAD"):
        ok(balancer.request(method, "/v1.1/ping"), 204)
        ok(http.request(method, "/v1.1/ping"), 404)


def test_queue_exchanges(server, http):
    assert ok(http.get("/v1.1/queues")) == {"queues": [], "links": []}
    created = http.put("/v1.1/queues/archive")
    assert ok(created, 201) is None
    assert created.headers["Location"] == f"{server.url}/v1.1/queues/archive"

    metadata = {"farm": {"region": "north", "racks": [4, 8]}}
    ok(http.put(QUEUE, json=metadata), 201)
    assert ok(http.get(QUEUE)) == metadata

    page = ok(http.get("/v1.1/queues?marker=archive&detailed=true"))
    assert page["queues"] == [{"name": "renders", "href": QUEUE, "metadata": metadata}]
    (link,) = page["links"]
    assert link["rel"] == "next"
    assert ok(http.get(link["href"]))["queues"] == []

    first, last = ok(post_frames(http), 201)["resources"]
    stats = ok(http.get(f"{QUEUE}/stats"))["messages"]
    assert (stats["free"], stats["claimed"], stats["total"]) == (2, 0, 2)
    assert (stats["oldest"]["href"], stats["newest"]["href"]) == (first, last)
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ", stats["oldest"]["created"])

    ok(http.delete(QUEUE), 204)
    assert ok(http.get(f"{QUEUE}/stats")) == {"messages": {"free": 0, "claimed": 0, "total": 0}}


def test_message_exchanges(server, http):
    posted = post_frames(http)
    links = ok(posted, 201)["links"]
    assert [link["rel"] for link in links] == ["rel/message"] * 2

    reader = server.client()
    page = ok(reader.get(f"{QUEUE}/messages?limit=10"))
    assert [(m["ttl"], m["body"]) for m in page["messages"]] == [
        (900, FRAMES[0]),
        (3600, FRAMES[1]),
    ]
    assert ok(reader.get(page["links"][0]["href"]))["messages"] == []

    ids = ",".join(message["id"] for message in page["messages"])
    assert posted.headers["Location"] == f"{server.url}{QUEUE}/messages?ids={ids}"
    assert bodies(ok(http.get(posted.headers["Location"]))["messages"]) == FRAMES

    one = http.get(links[0]["href"])
    assert ok(one).keys() == {"href", "id", "ttl", "age", "body"}
    assert "Content-Location" not in one.headers
    ok(http.delete(links[0]["href"]), 204)
    refused(http.get(links[0]["href"]), 404)

    single = http.post(f"{QUEUE}/messages", json={"messages": [{"body": "credits"}]})
    assert len(ok(single, 201)["links"]) == 1
    assert bodies(ok(http.get(single.headers["Location"]))["messages"]) == ["credits"]

    refused(http.delete(f"{QUEUE}/messages?pop=5&ids={ids}"), 400, "pop", "ids")
    ok(http.delete(f"{QUEUE}/messages?ids={ids}"), 204)
    assert bodies(ok(http.delete(f"{QUEUE}/messages?pop=5"))["messages"]) == ["credits"]
    assert ok(reader.get(f"{QUEUE}/messages"))["messages"] == []
    refused(reader.get(f"{QUEUE}/messages?limit=-1"), 400, "limit", 20)


def test_claim_exchanges(server, http):
    ok(http.post(f"{QUEUE}/claims?limit=5"), 204)
    ok(post_frames(http), 201)

    for terms, ttl in [({"ttl": 400, "grace": 90}, 400), ({"ttl": 90}, 90), ({}, 300), (None, 300)]:
        claimed = http.post(f"{QUEUE}/claims?limit=5", json=terms)
        messages, url = ok(claimed, 201)["messages"], claimed.headers["Location"]
        assert bodies(messages) == FRAMES
        assert url == f"{server.url}{QUEUE}/claims/{messages[0]['href'].split('?claim_id=')[1]}"
        ok(http.post(f"{QUEUE}/claims?limit=5"), 204)

        claim = ok(http.get(url))
        assert (claim["ttl"], bodies(claim["messages"])) == (ttl, FRAMES)
        assert isinstance(claim["age"], int)

        ok(http.patch(url, json={"ttl": 700}), 204)
        assert ok(http.get(url))["ttl"] == 700
        ok(http.delete(url), 204)

    for message in ok(http.post(f"{QUEUE}/claims"), 201)["messages"]:
        ok(http.delete(message["href"]), 204)
    assert ok(http.get(f"{QUEUE}/stats"))["messages"]["total"] == 0
