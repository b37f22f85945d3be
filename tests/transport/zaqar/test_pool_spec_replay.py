"""The specification's pool and flavor exchanges, against a real server."""

from tests.support.calls import ok, refused
from tests.support.pools import FLAVORS, POOLS, sqlite_uri


def test_a_pool_is_registered_read_changed_listed_and_deleted(start_server, new_database):
    server, uri, east = start_server(), new_database(), f"{POOLS}/east"
    http, options = server.client(), {"max_retry_sleep": 1, "partitions": 8}
    assert ok(http.get(POOLS)) == {"pools": [], "links": []}

    created = http.put(east, json={"weight": 70, "uri": uri, "options": options})
    assert ok(created, 201) is None
    assert created.headers["Location"] == server.url + east
    brief = {"name": "east", "href": east, "uri": uri, "weight": 70, "flavor": None}
    assert ok(http.get(east)) == brief
    assert ok(http.get(f"{east}?detailed=True")) == brief | {
        "options": options,
        "capabilities": {"durable": True, "atomic_batches": True},
        "warnings": [],
    }

    changes = {"uri": new_database(), "weight": 30}
    assert ok(http.patch(east, json=changes), 204) is None
    refused(http.patch(east, json={}), 400, "uri", "weight", "options")
    assert ok(http.get(POOLS)) == {
        "pools": [brief | changes],
        "links": [{"rel": "next", "href": f"{POOLS}?limit=10&detailed=false&marker=east"}],
    }
    assert ok(http.get(f"{POOLS}?detailed=True"))["pools"][0]["options"] == options

    for _ in range(2):
        assert ok(http.delete(east), 204) is None
    refused(http.get(east), 404, "east")


def test_a_flavor_is_created_read_changed_listed_and_deleted(start_server, tmp_path):
    server, gold = start_server(), f"{FLAVORS}/gold"
    http, offers = server.client(), {"capabilities": {"durable": True}}
    for name in ("east", "west"):
        ok(http.put(f"{POOLS}/{name}", json={"uri": sqlite_uri(tmp_path, name), "weight": 1}), 201)
    assert ok(http.get(FLAVORS)) == {"flavors": [], "links": []}

    created = http.put(gold, json={"pool": "east", **offers})
    assert ok(created, 201) is None
    assert created.headers["Location"] == server.url + gold
    brief = {"name": "gold", "href": gold, "pool": "east", "pool_list": ["east"]}
    assert ok(http.get(gold)) == brief
    assert ok(http.get(f"{gold}?detailed=True")) == brief | offers

    assert ok(http.patch(gold, json={"pool": "west"}), 204) is None
    refused(http.patch(gold, json={}), 400, "pool", "capabilities")
    brief |= {"pool": "west", "pool_list": ["west"]}
    assert ok(http.get(FLAVORS))["flavors"] == [brief]
    assert ok(http.get(f"{FLAVORS}?detailed=True"))["flavors"] == [brief | offers]

    for _ in range(2):
        assert ok(http.delete(gold), 204) is None
    refused(http.get(gold), 404, "gold")
