import pytest

from tests.support import calls
from tests.support.calls import lease, leased, length, ok, payloads, read, refused, submit, update


async def test_a_lease_takes_the_oldest_one_or_up_to_count(api):
    for n in range(4):
        await submit(api, n)
    assert payloads(await lease(api)) == [0]
    assert payloads(await lease(api, count=2)) == [1, 2]
    assert await length(api) == 1
    assert payloads(await lease(api, count=20)) == [3]


@pytest.mark.parametrize(
    ("terms", "seconds"), [({}, 60), ({"seconds": None, "count": None}, 60), ({"seconds": 1}, 1)]
)
async def test_a_lapsed_lease_is_a_failure_and_returns_to_its_place(api, clock, terms, seconds):
    await submit(api, "first")
    await submit(api, "second")
    (submission,) = await lease(api, **terms)
    assert submission["expires"] == clock.now + seconds
    clock.advance(seconds - 0.5)
    assert (await read(api, submission))["state"] == "LEASED"
    clock.advance(0.5)
    lapsed = await read(api, submission)
    assert (lapsed["state"], lapsed["failures"], lapsed["position"]) == ("PENDING", 1, 1)
    assert "expires" not in lapsed
    assert payloads(await lease(api, count=2)) == ["first", "second"]


@pytest.mark.parametrize("field", ["expires", "expiration", "seconds"])
@pytest.mark.parametrize("seconds", [5, 43_200])
async def test_a_lease_can_be_moved_to_a_new_end(api, clock, field, seconds):
    submission = await leased(api)
    clock.advance(30)
    end = clock.now + seconds
    ok(await update(api, submission, **{field: seconds if field == "seconds" else end}), 204)
    clock.advance(seconds - 1)
    assert (await read(api, submission))["expires"] == end
    assert await length(api) == 0
    clock.advance(1)
    assert await length(api) == 1


@pytest.mark.parametrize("field", ["expires", "expiration"])
@pytest.mark.parametrize("offset", [-1, 43_201])
async def test_an_end_in_the_past_or_beyond_the_maximum_is_refused(api, clock, field, offset):
    submission = await leased(api)
    refused(await update(api, submission, **{field: clock.now + offset}), 400, field, 43_200)
    assert (await read(api, submission))["expires"] == submission["expires"]


@pytest.mark.parametrize("field", ["expires", "expiration"])
async def test_put_extends_with_the_whole_representation(api, clock, field):
    submission = await leased(api)
    ok(await api.put(submission["url"], json=submission | {field: clock.now + 500}), 204)
    assert (await read(api, submission))["expires"] == clock.now + 500


async def test_extending_one_of_a_batch_leaves_the_other(api, clock):
    await submit(api, "kept")
    await submit(api, "lapses")
    kept, _ = await lease(api, count=2)
    await update(api, kept, seconds=500, lease=kept["lease"])
    clock.advance(60)
    assert payloads(await lease(api, count=2)) == ["lapses"]


async def test_a_lapsed_lease_that_nobody_took_can_be_extended(api, clock):
    submission = await leased(api)
    clock.advance(61)
    ok(await update(api, submission, seconds=100, lease=submission["lease"]), 204)
    assert await lease(api) == []


async def test_a_plain_hand_back_is_no_failure_and_keeps_its_place(api):
    await submit(api, "first")
    await submit(api, "second")
    for _ in range(5):
        (submission,) = await lease(api)
        assert (submission["payload"], submission["failures"]) == ("first", 0)
        ok(await update(api, submission, state="PENDING"), 204)
    refused(await calls.succeed(api, submission, lease=submission["lease"]), 409)


async def test_a_hand_back_with_an_error_backs_off_further_each_time(make_api, clock):
    api = await make_api(
        {"grading.max_attempts": 9, "grading.retry_delay": 10, "grading.max_retry_delay": 50}
    )
    submission = await leased(api)
    for failures, delay in enumerate([10, 20, 40, 50, 50], start=1):
        ok(await update(api, submission, state="PENDING", error="sandbox crashed"), 204)
        clock.advance(delay - 1)
        waiting = await read(api, submission)
        assert (waiting["state"], waiting["failures"]) == ("PENDING", failures)
        assert (await length(api), await lease(api)) == (0, [])
        clock.advance(1)
        (submission,) = await lease(api)


async def test_work_that_is_backing_off_does_not_hold_up_the_rest(api):
    await update(api, await leased(api, "bad"), state="PENDING", error="crashed")
    await submit(api, "good")
    assert payloads(await lease(api, count=2)) == ["good"]


@pytest.mark.parametrize("lapse", [True, False], ids=["lapsed", "handed back"])
@pytest.mark.parametrize(("settings", "cap"), [({}, 3), ({"grading.max_attempts": 1}, 1)])
async def test_too_many_failures_expire_a_submission(make_api, clock, settings, cap, lapse):
    api = await make_api(settings)
    await submit(api)
    for _ in range(cap):
        (submission,) = await lease(api)
        if not lapse:
            ok(await update(api, submission, state="PENDING", error="crashed"), 204)
        clock.advance(60)
    assert await lease(api) == []
    final = await read(api, submission)
    assert (final["state"], final["reason"]) == ("EXPIRED", "attempts")
    refused(await calls.succeed(api, submission), 409)


async def test_handing_back_a_lapsed_lease_is_not_a_second_failure(api, clock):
    submission = await leased(api)
    clock.advance(60)
    ok(await update(api, submission, state="PENDING", error="too slow"), 204)
    assert (await read(api, submission))["failures"] == 1


async def test_attempts_say_who_tried_and_keep_the_end_of_a_long_error(api, clock):
    submission = await submit(api)
    await lease(api, checker="slow")
    clock.advance(60)
    await lease(api, checker="broken")
    await update(api, submission, state="PENDING", error="frame\n" * 5000 + "MemoryError")
    slow, broken = (await read(api, submission))["attempts"]
    assert (slow["checker"], slow["ending"]) == ("slow", "lapsed")
    assert (broken["checker"], broken["ending"]) == ("broken", "failed")
    assert broken["error"].endswith("MemoryError")
    assert len(broken["error"]) < 5000
