"""Reserved keys in a queue's metadata override the server's grading settings."""

import pytest

from tests.support import calls
from tests.support.calls import QUEUE, lease, leased, ok, read, refused, submit, succeed
from tests.support.stores import sqlite_only


async def test_lease_seconds_comes_from_the_request_then_the_queue_then_the_server(make_api, clock):
    api = await make_api({"grading.lease_seconds": 30})
    assert (await leased(api))["expires"] == clock.now + 30
    await api.put(QUEUE, json={"_lease_seconds": 200})
    assert (await leased(api))["expires"] == clock.now + 200
    await submit(api)
    assert (await lease(api, seconds=7))[0]["expires"] == clock.now + 7
    await api.delete(QUEUE)
    assert (await leased(api))["expires"] == clock.now + 30


async def test_another_node_sees_a_change_within_seconds(make_api, clock):
    one, other = await make_api(), await make_api()
    await leased(other)
    await one.put(QUEUE, json={"_lease_seconds": 200})
    clock.advance(5)
    assert (await leased(other))["expires"] == clock.now + 200


async def test_a_queue_sets_its_attempt_cap_and_retention(api, clock):
    await api.put(QUEUE, json={"_max_attempts": 1, "_retention": 100, "_other": 1, "retention": 1})
    submission = await leased(api)
    clock.advance(60 + 99)
    assert (await read(api, submission))["reason"] == "attempts"
    clock.advance(1)
    refused(await api.get(submission["url"]), 404)


async def test_a_queue_can_require_the_lease_token(api):
    await api.put(QUEUE, json={"_require_lease_token": True})
    submission = await leased(api)
    refused(await succeed(api, submission), 409, "lease")
    ok(await succeed(api, submission, lease=submission["lease"]), 204)


@pytest.mark.parametrize(
    ("key", "value", "limit"),
    [
        ("_lease_seconds", 43_201, 43_200),
        ("_lease_seconds", None, 43_200),
        ("_max_attempts", 0, 1000),
        ("_max_attempts", True, 1000),
        ("_retention", 10**40, 315_360_000),
        ("_require_lease_token", "yes", "true or false"),
    ],
)
@sqlite_only
async def test_a_bad_setting_is_refused(api, key, value, limit):
    refused(await api.put(QUEUE, json={key: value}), 400, key, limit)
    assert await calls.queue_names(api) == []
