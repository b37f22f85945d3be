import pytest

from tests.support import calls
from tests.support.calls import CHECKER_QUEUE, ok, refused
from tests.support.receiver import notify


@pytest.fixture
async def subscription(api, receiver):
    """The URL of a confirmed one."""
    reply = await api.post(f"{CHECKER_QUEUE}/subscription", json={"endpoint": receiver.url})
    url = ok(reply, 201)["url"]
    await notify(api)
    assert receiver.received.pop().json["length"] == 0
    assert ok(await api.get(url))["confirmed"]
    return url


@pytest.fixture
def after(api, receiver, clock):
    """The lengths that are told once this much more time has passed."""

    async def after(seconds):
        receiver.received.clear()
        clock.advance(seconds)
        await notify(api)
        return receiver.values("length")

    return after


async def test_a_changed_endpoint_that_does_not_confirm_is_deleted(
    api, receiver, subscription, after
):
    await calls.submit(api)
    ok(await api.patch(subscription, json={"endpoint": f"{receiver.url}/2"}), 204)
    receiver.status = 404
    assert await after(0) == [0]
    refused(await api.get(subscription), 404)


async def test_work_is_told_at_once_in_bursts_and_then_twice_a_minute(api, subscription, after):
    assert await after(60) == []
    await calls.submit(api)
    assert await after(0) == [1]
    for _ in range(2):
        await calls.submit(api)
        assert await after(0.25) == []
    assert await after(0.5) == [3]
    assert await after(29) == []
    assert await after(1) == [3]
    await calls.lease(api, count=3, seconds=600)
    assert await after(60) == []


async def test_work_that_comes_back_is_told_at_once(api, subscription, after):
    await calls.submit(api)
    assert await after(0) == [1]
    await calls.lease(api, seconds=5)
    assert await after(1) == []
    assert await after(4) == [1]


@pytest.mark.parametrize("reprieve", ["lease", "answer"])
async def test_ten_failures_in_a_row_with_no_lease_delete_it(
    api, receiver, subscription, after, reprieve
):
    for _ in range(2):
        await calls.submit(api)
    receiver.status = 500
    for _ in range(9):
        assert await after(30) == [2]
    if reprieve == "lease":
        ok(await calls.succeed(api, *await calls.lease(api)), 204)
    else:
        receiver.status = 204
        await after(30)
        receiver.status = 500
    for _ in range(10):
        assert await after(30)
    refused(await api.get(subscription), 404)


async def test_of_several_nodes_one_tells(api, make_api, receiver, subscription):
    await calls.submit(api)
    await notify(api, await make_api(), await make_api())
    assert receiver.values("length") == [1]
