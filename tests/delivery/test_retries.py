import pytest

from tests.support import calls
from tests.support.calls import DAY, ok, refused
from tests.support.receiver import deliver, delivery_of, graded

DELIVERIES = "/checker/v1/delivery"


async def listed(api, **params):
    return [d["submission"] for d in ok(await api.get(DELIVERIES, params=params))["deliveries"]]


@pytest.mark.parametrize(("luck", "pauses"), [(max, [2, 4, 8, 8]), (min, [1, 2, 4, 4])])
async def test_the_pause_doubles_to_its_limit_less_up_to_half(
    make_api, receiver, clock, monkeypatch, luck, pauses
):
    monkeypatch.setattr("checkerq.backoff.random.uniform", luck)
    api, receiver.status = await make_api({"delivery.max_retry_delay": 8}), 503
    submission = await graded(api, callback=receiver.url)
    for tries, pause in enumerate(pauses, 1):
        assert (await delivery_of(api, submission))["next_try"] == clock() + pause
        clock.advance(pause - 0.5)
        await deliver(api)
        assert len(receiver.received) == tries
        clock.advance(0.5)


async def test_a_delivery_outlasts_its_node_and_regrades_nothing(make_api, receiver, clock):
    first, receiver.status = await make_api(), None
    submission = await graded(first, callback=f"{receiver.url}/secret")
    delivery = await delivery_of(first, submission)
    assert "broke off" in delivery["error"]
    assert "secret" not in str(delivery)
    await first.node.process_shutdown()

    second, receiver.status = await make_api(), 200
    clock.advance(DAY)
    assert await calls.lease(second) == []
    assert (await delivery_of(second, submission))["state"] == "delivered"
    assert receiver.received[0].body == receiver.received[1].body


async def test_one_given_up_on_is_listed_and_can_be_resent(make_api, receiver, clock):
    api, receiver.status = await make_api({"delivery.retry_for": 100}), 500
    one, two = [await graded(api, callback=receiver.url) for _ in range(2)]
    await deliver(api)
    assert (await listed(api), len(await listed(api, state="pending"))) == ([], 2)
    for seconds in (100, DAY):
        clock.advance(seconds)
        await deliver(api)
    assert len(receiver.received) == 4
    assert sorted(await listed(api)) == sorted([one["id"], two["id"]])
    assert (len(await listed(api, limit=1)), await listed(api, state="pending")) == (1, [])
    assert await calls.lease(api) == []

    stranger = {"X-Project-Id": "other"}
    assert ok(await api.get(DELIVERIES, headers=stranger)) == {"deliveries": []}
    assert ok(await api.post(f"{DELIVERIES}/resend", headers=stranger), 202) == {"resent": 0}
    refused(await api.post(f"{one['url']}/resend", headers=stranger), 404)

    assert ok(await api.post(f"{one['url']}/resend"), 202) == {"resent": 1}
    assert (await delivery_of(api, one))["state"] == "pending"
    receiver.status = 204
    assert ok(await api.post(f"{DELIVERIES}/resend"), 202) == {"resent": 1}
    assert (await delivery_of(api, two))["state"] == "delivered"
    assert await listed(api) == []


async def test_resending_all_reaches_past_those_that_fail_again(make_api, receiver, monkeypatch):
    api, receiver.status = await make_api({"delivery.retry_for": 0}), 500
    for _ in range(3):
        await graded(api, callback=receiver.url)
    await deliver(api)
    undelivered = api.node.store.undelivered

    async def once_tries_have_ended(*arguments):
        await api.node.outbox.dispatcher.join()
        return await undelivered(*arguments)

    monkeypatch.setattr(api.node.store, "undelivered", once_tries_have_ended)
    monkeypatch.setattr("checkerq.delivery.dispatcher._RESENT_AT_ONCE", 2)
    assert ok(await api.post(f"{DELIVERIES}/resend"), 202) == {"resent": 3}


async def test_only_a_final_submission_with_a_delivery_is_resent(api, receiver):
    for submission in (await graded(api), await calls.submit(api, callback=receiver.url)):
        assert refused(await api.post(f"{submission['url']}/resend"), 409)["code"] == "no_delivery"


@pytest.mark.parametrize(("status", "kept_for"), [(204, 0), (500, 60)])
async def test_retention_waits_for_the_delivery_to_end(make_api, receiver, clock, status, kept_for):
    api, receiver.status = await make_api({"grading.retention": 60}), 500
    submission = await graded(api, callback=receiver.url)
    await deliver(api)
    clock.advance(30 * DAY)
    await api.node.store.sweep()
    ok(await api.get(submission["url"]))

    receiver.status = status
    await deliver(api)
    assert len(receiver.received) == 2
    if kept_for:
        clock.advance(kept_for - 1)
        assert (await delivery_of(api, submission))["state"] == "failed"
        clock.advance(1)
    refused(await api.get(submission["url"]), 404)
