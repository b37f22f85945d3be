import time

import pytest
from standardwebhooks import Webhook, WebhookVerificationError

from tests.support import calls
from tests.support.calls import DAY, ok, refused
from tests.support.receiver import deliver, delivery_of, graded

KEY = "/checker/v1/project/signing-key"


async def test_the_final_submission_is_posted_once_with_no_poll(api, receiver, clock):
    submission = await calls.leased(api, callback=f"{receiver.url}/é?token=a%2Fb+c")
    await deliver(api)
    assert receiver.received == []

    ok(await calls.succeed(api, submission), 204)
    (request,) = await receiver.has(1)
    assert request.path == "/hook/%C3%A9?token=a%2Fb+c"
    assert request.headers["content-type"] == "application/json"
    await deliver(api)
    final = await calls.read(api, submission)
    sent = {"kind": "callback", "to": receiver.origin, "state": "delivered", "tries": 1}
    assert final.pop("deliveries") == [sent]
    del final["progress_url"]
    assert request.json == final

    clock.advance(DAY)
    await deliver(api)
    assert len(receiver.received) == 1


async def test_every_ending_but_superseded_is_told(api, receiver, clock):
    ok(await api.put(calls.QUEUE, json={"_max_attempts": 1}), 201)
    hook = {"callback": receiver.url}
    failed = await calls.leased(api, "failed", **hook)
    ok(await calls.update(api, failed, state="ERROR", result={}), 204)
    handed_back = await calls.leased(api, "handed back", **hook)
    ok(await calls.update(api, handed_back, state="PENDING", error="no disk"), 204)
    ok(await api.delete((await calls.submit(api, "cancelled", **hook))["url"]), 204)
    await calls.leased(api, "lapsed", **hook)
    for payload in ("superseded", "old"):
        await calls.submit(api, payload, supersede_key="k", **hook)
    await deliver(api)
    clock.advance(14 * DAY)
    await api.node.store.sweep()
    await deliver(api)

    told = [(r.json["payload"], r.json["state"], r.json.get("reason")) for r in receiver.received]
    assert sorted(told) == [
        ("cancelled", "EXPIRED", "cancelled"),
        ("failed", "ERROR", None),
        ("handed back", "EXPIRED", "attempts"),
        ("lapsed", "EXPIRED", "attempts"),
        ("old", "EXPIRED", "age"),
    ]


async def test_a_callback_verifies_with_its_projects_current_key_only(make_api, receiver, clock):
    clock.now = time.time()  # The package checks the timestamp against the real time.
    api, other_node = await make_api(), await make_api()
    first = ok(await other_node.get(KEY))["key"]
    foreign = ok(await api.get(KEY, headers={"X-Project-Id": "other"}))["key"]
    receiver.status = 500
    submission = await graded(api, callback=receiver.url)
    await deliver(api)
    second = ok(await api.post(KEY))["key"]
    clock.advance(2)
    await deliver(api)

    before, after = receiver.received
    for request, key, wrong in ((before, first, foreign), (after, second, first)):
        assert Webhook(key).verify(request.body, request.headers)["result"] == "fine"
        assert request.headers["webhook-id"] == submission["id"]
        with pytest.raises(WebhookVerificationError):
            Webhook(wrong).verify(request.body, request.headers)


async def test_a_redirect_is_a_failure_and_is_not_followed(api, start_receiver):
    moved, elsewhere = await start_receiver(307), await start_receiver()
    moved.headers["Location"] = elsewhere.url
    delivery = await delivery_of(api, await graded(api, callback=moved.url))
    assert delivery["state"] == "pending"
    assert "307" in delivery["error"]
    assert elsewhere.received == []


async def test_credentials_go_only_where_they_are_meant_to(make_api, start_receiver):
    lms, other = await start_receiver(), await start_receiver()
    api = await make_api({"delivery.credentials": [f"http://me:p%40ss@127.0.0.1:{lms.port}/hook"]})
    for url in (f"{lms.url}/1", f"{lms.url}s", f"{lms.url}/%2E%2E/x", other.url):
        await graded(api, callback=url)
        await deliver(api)
    logins = [request.headers.get("authorization") for request in lms.received + other.received]
    assert logins == ["Basic bWU6cEBzcw==", None, None, None]


async def test_a_repeat_must_name_the_same_callback(api, receiver):
    key, fields = {"Idempotency-Key": "k"}, {"callback": receiver.url, "supersede_key": "s"}
    first = await calls.submit(api, headers=key, **fields)
    for callback in (f"{receiver.url}/other", None):
        body = {"type": "essay", "payload": "work", **fields, "callback": callback}
        refused(await api.post(f"{calls.CHECKER_QUEUE}/submission", json=body, headers=key), 409)
    await calls.submit(api, supersede_key="s")
    assert (await calls.submit(api, headers=key, **fields))["id"] == first["id"]


@pytest.mark.parametrize(
    "headers",
    [{"Set-Cookie": "x" * 100_000}, {"Content-Length": 50}, {"Content-Encoding": "gzip"}],
    ids=["a long header", "a body that is cut short", "an encoding that was not asked for"],
)
async def test_a_2xx_counts_as_delivered_whatever_follows_it(api, receiver, headers):
    receiver.status, receiver.headers = 200, headers
    delivery = await delivery_of(api, await graded(api, callback=receiver.url))
    assert (delivery["state"], delivery["tries"]) == ("delivered", 1)
