"""No request reads or changes another project's data, even in a queue of the same name."""

import httpx
import pytest

from tests.support import calls
from tests.support.calls import QUEUE, bodies, ok, payloads, refused
from tests.support.replies import CheckedTransport
from tests.support.server import zaqar_headers


@pytest.fixture
async def other(api):
    """Another project's client on the same node, so that they share its caches."""
    async with httpx.AsyncClient(
        transport=CheckedTransport(api.node),
        base_url=api.base_url,
        headers=zaqar_headers("other"),
    ) as client:
        yield client


async def test_queues_are_separate(api, other):
    await api.put(QUEUE, json={"whose": "mine"})
    await calls.post(api, "mine")
    assert await calls.queue_names(other) == []
    assert ok(await other.get(QUEUE)) == {}
    ok(await other.put(QUEUE, json={"whose": "theirs"}), 201)
    await calls.post(other, "theirs")
    assert (await calls.stats(other))["total"] == 1
    assert bodies((await calls.claim(other))[1]) == ["theirs"]
    await other.delete(QUEUE)
    assert ok(await api.get(QUEUE)) == {"whose": "mine"}
    assert bodies(await calls.listed(api)) == ["mine"]


async def test_ids_of_messages_and_claims_give_no_access(api, other):
    await other.put(QUEUE)
    _, free = await calls.post(api, "held", "free")
    claim, (held,) = await calls.claim(api, 1)
    by_id = f"{QUEUE}/messages?ids={held['id']}"
    for url in (free, by_id, claim):
        refused(await other.get(url), 404)
    refused(await other.patch(claim, json={"ttl": 60}), 404)
    for url in (free, held["href"], by_id, claim, f"{QUEUE}/messages?pop=5"):
        assert (await other.delete(url)).is_success
    counts = await calls.stats(api)
    assert (counts["free"], counts["claimed"]) == (1, 1)


async def test_a_submission_is_not_found_even_with_its_lease_token(api, other):
    await other.put(QUEUE)
    mine = await calls.leased(api)
    await calls.read(api, mine)
    refused(await other.get(mine["url"]), 404)
    refused(await other.delete(mine["url"]), 404)
    refused(await calls.succeed(other, mine, lease=mine["lease"]), 404)
    assert (await calls.read(api, mine))["state"] == "LEASED"


async def test_keys_and_queue_settings_do_not_cross(api, other, clock):
    await api.put(QUEUE, json={"_lease_seconds": 5})
    keys = {"supersede_key": "same", "headers": {"Idempotency-Key": "same"}}
    await calls.submit(api, "mine", **keys)
    await calls.submit(other, "theirs", **keys)
    assert payloads(await calls.lease(api, count=5)) == ["mine"]
    (theirs,) = await calls.lease(other, count=5)
    assert (theirs["payload"], theirs["expires"]) == ("theirs", clock.now + 60)
