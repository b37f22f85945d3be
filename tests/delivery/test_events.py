import pytest

from tests.support import calls
from tests.support.calls import ok, refused
from tests.support.receiver import deliver, delivery_of, graded

PROJECT = "/checker/v1/project"


@pytest.fixture
async def api(api):
    ok(await api.patch(PROJECT, json={"events_queue": "events"}), 204)
    return api


async def events(api):
    await deliver(api)
    return calls.bodies(await calls.listed(api, "/v1.1/queues/events"))


async def test_a_final_state_is_copied_once_without_its_payload(api):
    submission = await graded(api)
    await deliver(api)
    ok(await api.post(f"{submission['url']}/resend"), 202)
    (event,) = await events(api)
    final = await calls.read(api, submission)
    left_out = ("payload", "deliveries", "progress_url")
    assert event == {k: v for k, v in final.items() if k not in left_out}


async def test_a_superseded_submission_has_an_event_but_no_callback(api, receiver):
    for _ in range(2):
        await calls.submit(api, supersede_key="k", callback=receiver.url)
    assert [event["reason"] for event in await events(api)] == ["superseded"]
    assert receiver.received == []


async def test_finishing_an_event_makes_no_further_event(api):
    await graded(api)
    await deliver(api)
    (event,) = await calls.lease(api, "/checker/v1/queue/events")
    ok(await calls.succeed(api, event), 204)
    assert await events(api) == []


async def test_an_event_over_quota_waits_for_room(api, clock):
    submission = await calls.leased(api)
    ok(await api.patch("/admin/v1/quota/default", json={"queues": 1}), 204)
    ok(await calls.succeed(api, submission), 204)
    assert "quota" in (await delivery_of(api, submission))["error"]
    ok(await api.delete("/admin/v1/quota/default"), 204)
    clock.advance(2)
    assert len(await events(api)) == 1


async def test_the_choice_at_the_time_of_submitting_counts(api):
    before = await calls.leased(api)
    refused(await api.patch(PROJECT, json={"events_queue": "a/lease"}), 400)
    ok(await api.patch(PROJECT, json={"events_queue": None}), 204)
    ok(await calls.succeed(api, before), 204)
    await graded(api)
    assert [event["id"] for event in await events(api)] == [before["id"]]
