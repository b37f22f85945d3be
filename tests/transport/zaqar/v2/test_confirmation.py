import pytest

from tests.support.accounts import ACCOUNTS, caller, signed_in
from tests.support.calls import ok, refused
from tests.support.receiver import deliver
from tests.support.v2 import QUEUE, publish, subscribe

CONFIRMING = {"zaqar.require_confirmation": True}


def sent(receiver):
    return [request.json.get("body", "invitation") for request in receiver.received]


async def test_a_subscriber_gets_messages_only_while_it_agrees(make_api, receiver):
    node = await make_api(CONFIRMING | ACCOUNTS | {"delivery.allow": ["127.0.0.1/32"]})
    api = await signed_in(node)
    api.node = node.node
    path = await subscribe(api, receiver.url)
    await publish(api, "too early")
    (invitation,) = [request.json for request in receiver.received]
    assert invitation["Message_Type"] == "SubscriptionConfirmation"
    subscriber = caller(node, {k: v for k, v in invitation.items() if k.startswith(("URL-", "X-"))})
    refused(await subscriber.get(f"{QUEUE}/messages"), 404)
    del subscriber.headers["Client-ID"]

    for answer, confirmed in (("SubscribeBody", True), ("UnsubscribeBody", False)):
        ok(await subscriber.put(invitation["WSGISubscribeURL"], json=invitation[answer]), 204)
        assert ok(await api.get(path))["confirmed"] is confirmed
        await publish(api, answer)
    assert sent(receiver) == ["invitation", "SubscribeBody"]


async def test_a_new_address_must_confirm_afresh(make_api, receiver, start_receiver):
    api, other = await make_api(CONFIRMING), await start_receiver()
    path = await subscribe(api, receiver.url)
    ok(await api.put(f"{path}/confirm", json={"confirmed": True}), 204)
    ok(await api.patch(path, json={"subscriber": other.url}), 204)
    await publish(api, 1)
    assert sent(other) == ["invitation"]


@pytest.mark.parametrize(("settings", "expected"), [({}, "again"), (CONFIRMING, "invitation")])
async def test_one_who_declined_can_subscribe_again(make_api, receiver, settings, expected):
    api = await make_api(settings)
    path = await subscribe(api, receiver.url)
    await deliver(api)
    receiver.received.clear()
    ok(await api.put(f"{path}/confirm", json={"confirmed": False}), 204)
    await publish(api, "declined")
    await subscribe(api, receiver.url)
    await publish(api, "again")
    assert sent(receiver) == [expected]
