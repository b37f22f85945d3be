"""The steps that tests of Zaqar v2 share."""

import functools

from tests.support import calls
from tests.support.accounts import caller
from tests.support.calls import ok
from tests.support.receiver import deliver

QUEUES = "/v2/queues"
QUEUE, DEAD = f"{QUEUES}/jobs", f"{QUEUES}/dead"
SUBSCRIPTIONS = f"{QUEUE}/subscriptions"
JSON_PATCH = "application/openstack-messaging-v2.0-json-patch"

post = functools.partial(calls.post, queue=QUEUE)
claim = functools.partial(calls.claim, queue=QUEUE)


async def contents(api, queue=QUEUE, **params):
    return calls.bodies(await calls.listed(api, queue, **params))


async def patch(api, *changes):
    """Each change is (op, key), or (op, key, value)."""
    body = [
        {"op": op, "path": f"/metadata/{key}", **({"value": value[0]} if value else {})}
        for op, key, *value in changes
    ]
    return await api.patch(QUEUE, json=body, headers={"Content-Type": JSON_PATCH})


async def subscribe(api, subscriber, **fields):
    """Returns the subscription's path."""
    made = ok(await api.post(SUBSCRIPTIONS, json={"subscriber": subscriber, **fields}), 201)
    return f"{SUBSCRIPTIONS}/{made['subscription_id']}"


async def publish(api, *bodies, **fields):
    await post(api, *bodies, **fields)
    await deliver(api)


async def undelivered(api, state="pending"):
    return ok(await api.get("/checker/v1/delivery", params={"state": state}))["deliveries"]


async def wear_out(api, *bodies):
    """Posts messages that the next claim will send to the dead-letter queue."""
    await api.put(QUEUE)
    ok(await patch(api, ("add", "_max_claim_count", 1), ("add", "_dead_letter_queue", "dead")))
    paths = await post(api, *bodies)
    url, _ = await claim(api)
    ok(await api.delete(url), 204)
    return paths


def bearer_of(api, signed):
    """A client that sends what a reply from the share route gave."""
    headers = {
        "X-Project-Id": signed["project"],
        "URL-Signature": signed["signature"],
        "URL-Expires": signed["expires"],
        "URL-Methods": ",".join(signed["methods"]),
        "URL-Paths": ",".join(signed["paths"]),
    }
    return caller(api, headers)


async def bearer(api, owner, **terms):
    return bearer_of(api, ok(await owner.post(f"{QUEUE}/share", json=terms)))
