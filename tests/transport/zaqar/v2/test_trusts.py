"""trust+http subscribers. tests/clients/test_real_keystone.py tries them on a real Keystone."""

import json

import pytest

from tests.support.accounts import caller, signed_in
from tests.support.calls import ok, refused
from tests.support.receiver import deliver
from tests.support.v2 import QUEUE, SUBSCRIPTIONS, publish, subscribe, undelivered

# Raised by WebOb as it is imported.
pytestmark = pytest.mark.filterwarnings("ignore:'cgi' is deprecated:DeprecationWarning")
sqlite_only = pytest.mark.parametrize("store_uri", ["sqlite"], indirect=True)


@pytest.fixture
async def api(make_api, identity):
    more = {"auth": "accounts,keystone", "delivery.allow": "127.0.0.1"}
    return await make_api(identity.settings | more)


@pytest.fixture
def user(api, identity):
    def user(name, **fields):
        client = caller(api, {"X-Auth-Token": identity.issue("member", "x", user=name, **fields)})
        client.node = api.node
        return client

    return user


@pytest.fixture
def url(receiver):
    return f"trust+{receiver.url}"


def sender(identity, received):
    token = identity.tokens[received.headers["x-auth-token"]]
    return token["user"]["id"], token["project"]["id"], [role["name"] for role in token["roles"]]


async def trustors(api, identity):
    await api.node.outbox.trusts.join()
    return [trust["trustor_user_id"] for trust in identity.trusts.values()]


async def test_heats_mistral_trigger_is_called_as_the_user(user, identity, receiver, url):
    template = {"workflow_id": "w", "params": {"env": {"notification": "$zaqar_message$"}}}
    options = {"post_data": json.dumps(template), "post_headers": {"x-auth-token": "stale"}}
    path = await subscribe(user("ada"), url, ttl=220_367_260_800, options=options)
    await publish(user("bob"), "alarm")
    (call,) = receiver.received
    sent = {"ttl": 3600, "body": "alarm", "queue_name": "jobs", "Message_Type": "Notification"}
    assert call.json["params"]["env"]["notification"] == sent
    assert call.headers["webhook-id"].endswith(path.rpartition("/")[2])
    assert sender(identity, call) == ("ada", "course", ["member", "x"])
    shown = ok(await user("bob").get(path))
    assert (shown["subscriber"], shown["options"]) == (url, options)
    assert await subscribe(user("bob"), url) == path
    (trust,) = identity.trusts.values()
    assert trust["expires_at"].startswith("9010-")


@sqlite_only
async def test_whoever_changes_a_subscription_gives_the_trust(api, user, identity, receiver, url):
    path, bob = await subscribe(user("ada"), url), user("bob")
    ok(await bob.patch(path, json={"subscriber": f"{url}/bob"}), 204)
    await publish(bob, 1)
    assert await trustors(api, identity) == ["bob"]
    ok(await bob.patch(path, json={"subscriber": receiver.url}), 204)
    await publish(bob, 2)
    assert await trustors(api, identity) == []
    trusted, plain = receiver.received
    assert (trusted.path, sender(identity, trusted)[0]) == ("/hook/bob", "bob")
    assert "x-auth-token" not in plain.headers


@sqlite_only
async def test_a_trust_ends_with_its_subscription(api, user, identity, url):
    ada = user("ada")
    for end in (ada.delete, lambda _: ada.post(f"{QUEUE}/purge"), lambda _: ada.delete(QUEUE)):
        path = await subscribe(ada, url)
        assert await trustors(api, identity) == ["ada"]
        ok(await end(path), 204)
        assert await trustors(api, identity) == []


@sqlite_only
async def test_a_refused_subscription_leaves_no_trust(api, user, identity, url, monkeypatch):
    monkeypatch.setattr("checkerq.core.subscriptions.MAX_PER_QUEUE", 0)
    refused(await user("ada").post(SUBSCRIPTIONS, json={"subscriber": url}), 400, "at most")
    assert await trustors(api, identity) == []


@sqlite_only
async def test_a_trust_that_exists_serves_only_its_trustor(api, user, identity, receiver, url):
    identity.trusts["t"] = {"trustor_user_id": "ada", "trustee_user_id": "checkerq"}
    identity.trusts["t"] |= {"project_id": "course", "roles": [{"id": "x"}]}
    body = {"subscriber": url, "options": {"trust_id": "t"}}
    for stranger in (user("bob"), user("ada", project="other")):
        refused(await stranger.post(SUBSCRIPTIONS, json=body), 403, "trust_id")
    path = await subscribe(user("ada"), **body)
    refused(await user("bob").patch(path, json={"subscriber": f"{url}/bob"}), 403, "trust_id")
    await publish(user("bob"), 1)
    assert sender(identity, *receiver.received) == ("ada", "course", ["x"])
    ok(await user("ada").delete(path), 204)
    assert await trustors(api, identity) == ["ada"]


@sqlite_only
async def test_callers_that_can_give_no_trust_are_told_why(api, user, identity, url):
    body, ada = {"subscriber": url}, user("ada")
    refused(await (await signed_in(api)).post(SUBSCRIPTIONS, json=body), 403, "Keystone token")
    limited = user("ada", application_credential={"id": "c", "name": "c", "restricted": True})
    refused(await limited.post(SUBSCRIPTIONS, json=body), 403, "may not make trusts")
    refused(await ada.post(SUBSCRIPTIONS, json={"subscriber": "trust+mailto:a@b.c"}), 400, "http")
    identity.failure = 500
    refused(await ada.post(SUBSCRIPTIONS, json=body), 503, "Keystone")
    assert ok(await ada.get(SUBSCRIPTIONS))["subscriptions"] == []


@sqlite_only
async def test_a_notification_waits_until_keystone_gives_a_token(
    user, identity, receiver, url, clock
):
    ada = user("ada")
    path = await subscribe(ada, url)
    identity.trusts.clear()
    await publish(ada, 1)
    (waiting,) = await undelivered(ada)
    assert ("Could not find trust" in waiting["error"], receiver.received) == (True, [])
    ok(await ada.patch(path, json={"ttl": 3600}), 204)
    clock.advance(10)
    await deliver(ada)
    assert receiver.values("body") == [1]
