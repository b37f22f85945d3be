"""A waiting submission's place in line and estimated wait."""

from tests.support.calls import CHECKER_QUEUE, lease, leased, read, submit, succeed, update


async def estimate(api, submission):
    document = await read(api, submission)
    reason = document.get("waiting", {}).get("reason")
    return document.get("position"), document.get("estimated_wait"), reason


async def test_the_estimate_is_the_place_times_the_usual_run_over_the_checkers_at_work(
    make_api, clock
):
    one, other = await make_api(), await make_api()
    for seconds in (10, 50, 10):
        job = await leased(one)
        clock.advance(seconds)
        await succeed(one, job)
    line = [await submit(one) for _ in range(6)]
    assert await estimate(other, line[-1]) == (6, 60, None)
    await lease(one, count=2)
    clock.advance(5)
    assert await estimate(other, line[-1]) == (4, 20, None)
    assert await estimate(other, line[0]) == (None, None, None)
    await other.patch(CHECKER_QUEUE, json={"paused": True})
    assert await estimate(other, line[-1]) == (4, None, "paused")


async def test_place_follows_turns_and_there_is_no_estimate_before_the_first_result(api):
    await lease(api)
    flood = [await submit(api, owner="ada") for _ in range(4)]
    newcomer = await submit(api, owner="bob")
    assert await estimate(api, newcomer) == (3, None, None)
    assert await estimate(api, flood[-1]) == (5, None, None)


async def test_a_retry_is_expected_no_sooner_than_its_pause_ends(api):
    await succeed(api, await leased(api))
    job = await leased(api)
    await update(api, job, state="PENDING", error="disk full")
    assert await estimate(api, job) == (1, 5, "delayed")
