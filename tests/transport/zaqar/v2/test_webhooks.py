import asyncio
import ssl
import time

import pytest
import trustme
from standardwebhooks import Webhook

from tests.support import calls
from tests.support.calls import ok
from tests.support.receiver import deliver
from tests.support.v2 import QUEUE, contents, publish, subscribe, undelivered


async def test_each_subscriber_gets_a_signed_copy_and_the_message_stays(api, receiver, clock):
    clock.now = time.time()  # The verifier reads the real clock.
    for name in "ab":
        await subscribe(api, f"{receiver.origin}/{name}")
    (path,) = await calls.post(api, {"big": 10**40}, ttl=90)
    await deliver(api)
    verifier = Webhook(ok(await api.get("/checker/v1/project/signing-key"))["key"])
    copy = {
        "id": path.rpartition("/")[2],
        "ttl": 90,
        "body": {"big": 10**40},
        "queue_name": "jobs",
        "Message_Type": "Notification",
    }
    verified = {r.path: verifier.verify(r.body, r.headers) for r in receiver.received}
    assert verified == {"/a": copy, "/b": copy}
    assert len({request.headers["webhook-id"] for request in receiver.received}) == 2
    assert await contents(api) == [{"big": 10**40}]


async def test_options_shape_the_request_and_a_delay_holds_it_back(api, receiver, clock):
    options = {"post_headers": {"X-Key": "k"}, "post_data": '{"text": "$zaqar_message$"}'}
    await subscribe(api, receiver.url, options=options)
    await publish(api, "hello", delay=30)
    assert receiver.received == []
    clock.advance(30)
    await deliver(api)
    (request,) = receiver.received
    assert (request.headers["x-key"], request.json["text"]["body"]) == ("k", "hello")
    assert "webhook-signature" not in request.headers, "its author could forge a grade"


async def test_a_copy_outlasts_its_message_and_its_node(make_api, receiver, clock):
    first, receiver.status = await make_api(), 500
    await subscribe(first, receiver.url)
    await publish(first, "kept", ttl=60)
    await first.node.process_shutdown()
    second, receiver.status = await make_api(), 204
    clock.advance(600)
    await deliver(second)
    assert receiver.values("body") == ["kept", "kept"]
    assert await contents(second) == await undelivered(second) == []


async def test_unsubscribing_ends_the_retries(api, receiver, clock):
    path, receiver.status = await subscribe(api, receiver.url), 500
    await publish(api, 1)
    ok(await api.delete(path), 204)
    clock.advance(600)
    await deliver(api)
    assert (len(receiver.received), await undelivered(api)) == (1, [])


async def test_the_retry_policy_sets_the_pauses_and_the_end(api, receiver, clock):
    counts = {"retries_with_no_delay": 0, "minimum_delay_retries": 1, "maximum_delay_retries": 1}
    ok(await api.put(QUEUE, json={"_retry_policy": {"minimum_delay": 99}}), 201)
    policy = counts | {"minimum_delay": 1, "maximum_delay": 10}
    await subscribe(api, receiver.url, options={"_retry_policy": policy})
    receiver.status, pauses = 500, []
    await publish(api, 1)
    while pending := await undelivered(api):
        pauses.append(pending[0]["next_try"] - clock())
        clock.advance(pauses[-1])
        await deliver(api)
    assert pauses == [1, *range(1, 11), 10]
    assert [d["tries"] for d in await undelivered(api, "failed")] == [13]

    receiver.status = 204
    assert ok(await api.post("/checker/v1/delivery/resend"), 202) == {"resent": 1}
    await deliver(api)
    assert (len(receiver.received), await undelivered(api, "failed")) == (14, [])


@pytest.mark.parametrize("trusted", [True, False])
async def test_https_needs_a_certificate_that_the_server_trusts(
    start_receiver, start_server, tmp_path, trusted
):
    authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    (authority if trusted else trustme.CA()).cert_pem.write_to_path(tmp_path / "ca.pem")
    receiver = await start_receiver(tls=tls)
    # The trusted authorities are read once in a process.
    api = start_server(env={"SSL_CERT_FILE": tmp_path / "ca.pem"}).client()
    ok(api.post(f"{QUEUE}/subscriptions", json={"subscriber": receiver.url}), 201)
    ok(api.post(f"{QUEUE}/messages", json={"messages": [{"body": "secret"}]}), 201)
    if trusted:
        assert (await receiver.has(1))[0].json["body"] == "secret"
    else:
        async with asyncio.timeout(30):
            while "certificate" not in api.get("/checker/v1/delivery?state=pending").text:
                await asyncio.sleep(0.02)
        assert receiver.received == []
