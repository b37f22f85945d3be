from tests.support import calls
from tests.support.calls import ok, refused
from tests.support.v2 import QUEUE, SUBSCRIPTIONS, claim, contents, post, subscribe

PURGE = f"{QUEUE}/purge"


async def test_a_purge_spares_only_what_is_claimed(api, monkeypatch):
    monkeypatch.setattr("checkerq.core.messages._SCAN_PAGE", 2)
    await post(api, "held", 1, 2, 3)
    await post(api, "later", delay=60)
    submission = await calls.submit(api)
    await claim(api, 1)
    ok(await api.post(PURGE), 204)
    assert await contents(api, include_claimed="true", include_delayed="true") == ["held"]
    assert (await calls.read(api, submission))["state"] == "EXPIRED"


async def test_a_purge_takes_the_kinds_that_it_names(api, receiver):
    async def left_after(body):
        await post(api, 1)
        await subscribe(api, receiver.url)
        ok(await api.post(PURGE, json=body), 204)
        return len(await contents(api)), len(ok(await api.get(SUBSCRIPTIONS))["subscriptions"])

    assert await left_after({"resource_types": ["subscriptions"]}) == (1, 0)
    assert await left_after({"resource_types": ["messages"]}) == (0, 1)
    assert await left_after({}) == (0, 0)
    refused(await api.post(PURGE, json={"resource_types": ["claims"]}), 400, "resource_types")


async def test_a_bulk_delete_with_claim_ids_spares_what_others_hold(api):
    await post(api, "mine", "theirs")
    (_, (mine,)), (_, (theirs,)) = await claim(api, 1), await claim(api, 1)
    query = {"ids": [mine["id"], theirs["id"]], "claim_ids": mine["claim_id"]}
    ok(await api.delete(f"{QUEUE}/messages", params=query), 204)
    assert await contents(api, include_claimed="true") == ["theirs"]
