import pytest

from checkerq.clock import LATEST
from checkerq.core.subscriptions import CACHED_FOR
from tests.support.calls import CHECKER_QUEUE, ok, queue_names, refused
from tests.support.v2 import QUEUE, SUBSCRIPTIONS, publish, subscribe


async def test_a_subscription_is_read_listed_changed_and_deleted(api, receiver, clock):
    path = await subscribe(api, receiver.url, options={"note": 1})
    clock.advance(5)
    other = await subscribe(api, f"{receiver.url}/2")
    found = ok(await api.get(path))
    assert found == {
        "id": path.rpartition("/")[2],
        "source": "jobs",
        "subscriber": receiver.url,
        "ttl": 3600,
        "age": 5,
        "options": {"note": 1},
        "confirmed": False,
    }
    page = ok(await api.get(f"{SUBSCRIPTIONS}?limit=1"))
    assert page["subscriptions"] == [found]
    assert ok(await api.get(page["links"][0]["href"]))["subscriptions"] == [
        ok(await api.get(other))
    ]
    assert ok(await api.get(f"{CHECKER_QUEUE}/subscription"))["subscriptions"] == []
    refused(await api.get(path, headers={"X-Project-Id": "other"}), 404)

    ok(await api.patch(path, json={"ttl": 90, "subscriber": None, "options": None}), 204)
    assert ok(await api.get(path)) == found | {"ttl": 90, "age": 0}
    refused(await api.patch(other, json={"subscriber": receiver.url}), 409)
    for _ in range(2):
        ok(await api.delete(path), 204)
    refused(await api.get(path), 404)
    ok(await api.delete(QUEUE), 204)
    refused(await api.get(other), 404)
    assert receiver.received == []


async def test_a_duplicate_is_the_same_subscription_until_it_is_confirmed(api, receiver):
    path = await subscribe(api, receiver.url)
    assert await subscribe(api, receiver.url) == path
    ok(await api.put(f"{path}/confirm", json={"confirmed": True}), 204)
    refused(await api.post(SUBSCRIPTIONS, json={"subscriber": receiver.url}), 409)


async def test_a_subscription_ends_with_its_ttl(api, receiver, clock):
    path = await subscribe(api, receiver.url, ttl=60)
    for seconds, body in ((59.5, "in time"), (0.5, "late")):
        clock.advance(seconds)
        await publish(api, body)
    assert receiver.values("body") == ["in time"]
    refused(await api.get(path), 404)


async def test_a_bad_subscription_is_refused_and_makes_no_queue(api, receiver):
    for fields, word in [
        ({"subscriber": None}, "subscriber"),
        ({"subscriber": f"ws://127.0.0.1:{receiver.port}"}, "subscriber"),
        ({"subscriber": "mailto:a@example.invalid,b@example.invalid"}, "mail address"),
        ({"subscriber": "mailto:a@example.invalid%0ABcc:b"}, "mail address"),
        ({"subscriber": "mailto:a@example.invalid."}, "mail address"),
        ({"ttl": 59}, "ttl"),
        ({"options": {"from": "nobody"}}, "options.from"),
        ({"options": {"post_headers": {"Host": "x"}}}, "Host"),
        ({"options": {"post_headers": {"X-A": "a\r\nb"}}}, "X-A"),
        ({"options": {"post_data": '"$zaqar_message$"' * 5}}, "post_data"),
        ({"options": {"_retry_policy": {"minimum_delay": -1}}}, "minimum_delay"),
    ]:
        reply = await api.post(SUBSCRIPTIONS, json={"subscriber": receiver.url} | fields)
        refused(reply, 400, word)
    assert await queue_names(api) == []


async def test_subscribing_returns_once_every_process_knows(make_api, receiver, clock, pause):
    one, two = await make_api({"workers": 2}), await make_api({"workers": 2})
    await publish(two, "before")
    pause.side_effect = clock.advance
    await subscribe(one, receiver.url)
    pause.assert_awaited_once_with(CACHED_FOR)
    await publish(two, "after")
    assert receiver.values("body") == ["after"]


@pytest.mark.parametrize("ttl", [220_367_260_800, LATEST])
async def test_a_subscription_may_last_for_millennia_as_heats_do(make_api, receiver, clock, ttl):
    api = await make_api({"zaqar.require_confirmation": True})
    path = await subscribe(api, receiver.url, ttl=ttl, options=None)
    ok(await api.patch(path, json={"subscriber": receiver.url, "ttl": ttl, "options": None}), 204)
    refused(await api.patch(path, json={"ttl": LATEST + 1}), 400, "ttl")
    clock.advance(100 * 365 * 86_400)
    await api.node.core.subscriptions.sweep()
    assert ok(await api.get(path))["ttl"] == ttl
