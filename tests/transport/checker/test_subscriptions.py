import asyncio

from tests.support import calls
from tests.support.calls import CHECKER_QUEUE, ok, refused

MANY = f"{CHECKER_QUEUE}/subscription"


async def subscribe(api, endpoint, path=MANY):
    return ok(await api.post(path, json={"endpoint": endpoint}), 201)


async def listed(api, path=MANY):
    return ok(await api.get(path))["subscriptions"]


async def test_the_drafts_exchanges(server, receiver):
    http, queue = server.client(headers={}), "/checker/v1/queue/Uni/Algo1"
    reply = http.post(f"{queue}/subscription", json={"endpoint": receiver.url})
    made, receiver.status = ok(reply, 201), 202
    url = f"{made['queue-url']}/subscription/{made['id']}"
    assert reply.headers["Location"] == made["url"] == url
    assert (made["queue-name"], made["endpoint"]) == ("Uni/Algo1", receiver.url)

    (confirmation,) = await receiver.has(1)
    assert confirmation.json == {"name": "Uni/Algo1", "url": made["queue-url"], "length": 0}
    ok(http.post(f"{queue}/submission", json={"type": "essay", "payload": 1}), 201)
    assert (await receiver.has(2))[1].json == ok(http.get(queue)) != confirmation.json

    assert ok(http.get(f"{queue}/subscription")) == {"subscriptions": [ok(http.get(url))]}
    ok(http.patch(url, json={"endpoint": f"{receiver.url}/2"}), 204)
    assert ok(http.get(url))["endpoint"] == f"{receiver.url}/2"
    ok(http.put(url, json=made), 204)
    assert ok(http.get(url))["endpoint"] == receiver.url
    ok(http.delete(url), 204)
    refused(http.get(url), 404)


async def test_an_endpoint_has_one_subscription_to_a_queue(api, receiver):
    await subscribe(api, receiver.url)
    newer = await subscribe(api, receiver.url)
    assert await listed(api) == [newer]

    other = await subscribe(api, f"{receiver.url}/2")
    ok(await api.patch(other["url"], json={"endpoint": receiver.url}), 204)
    assert await listed(api) == [other | {"endpoint": receiver.url}]

    await asyncio.gather(*(subscribe(api, receiver.url) for _ in range(4)))
    assert len(await listed(api)) == 1


async def test_a_bad_request_is_explained_and_changes_nothing(api, receiver):
    made = await subscribe(api, receiver.url)
    for body in ({}, {"endpoint": None}, {"endpoint": 7}, {"endpoint": "nowhere"}):
        refused(await api.post(MANY, json=body), 400, "endpoint")
        refused(await api.patch(made["url"], json=body), 400, "endpoint")
    refused(await api.patch(made["url"], json={"push": {}}), 400, "push")
    for method in ("GET", "PATCH", "PUT", "DELETE"):
        for url, project in ((made["url"], "other"), (f"{MANY}/%00", "default")):
            headers = {"X-Project-Id": project}
            refused(await api.request(method, url, json=made, headers=headers), 404)
    assert await listed(api) == [made]


async def test_the_quota_spans_queues_and_lets_one_be_replaced(make_api, receiver):
    api = await make_api({"quotas.subscriptions": 1})
    for _ in range(2):
        await subscribe(api, receiver.url)
    reply = await api.post(f"{CHECKER_QUEUE}2/subscription", json={"endpoint": receiver.url})
    refused(reply, 429, "1 subscriptions")


async def test_subscriptions_go_with_their_queue(api, receiver):
    await calls.submit(api)
    await subscribe(api, receiver.url)
    kept = await subscribe(api, receiver.url, f"{CHECKER_QUEUE}2/subscription")
    ok(await api.delete(calls.QUEUE), 204)
    assert await listed(api) == []
    assert await listed(api, f"{CHECKER_QUEUE}2/subscription") == [kept]
