from tests.support.calls import ok
from tests.support.v2 import JSON_PATCH


async def test_the_current_versions_home_adds_its_own_operations(api):
    (current,) = [v for v in ok(await api.get("/"), 300)["versions"] if v["status"] == "CURRENT"]
    new = ok(await api.get(current["links"][0]["href"]))["resources"]
    old = ok(await api.get("/v1.1"))["resources"]
    added = ("purge", "redrive", "share", "subscribe", "subscriptions", "subscription", "confirm")
    assert new.keys() == old.keys() | {f"rel/{rel}" for rel in added}
    assert new["rel/queue"]["href-template"] == "/v2/queues/{queue_name}"
    assert new["rel/queue"]["hints"]["accept-patch"] == [JSON_PATCH]
