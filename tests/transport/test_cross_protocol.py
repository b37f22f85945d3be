"""A submission is a message and a lease is a claim."""

from urllib.parse import quote

import msgpack
import pytest

from tests.support import calls
from tests.support.calls import MSGPACK, QUEUE, bodies, ok, refused


async def counts(api):
    stats = await calls.stats(api)
    return stats["free"], stats["claimed"], stats["total"]


async def test_a_submission_shows_in_zaqar_until_it_is_final(api):
    submission = await calls.submit(api, {"essay": "Once"})
    assert await counts(api) == (1, 0, 1)
    (message,) = await calls.listed(api, echo="false")
    assert (message["id"], message["body"]) == (submission["id"], {"essay": "Once"})

    await calls.lease(api)
    assert await counts(api) == (0, 1, 1)
    assert await calls.claim(api) == (None, [])
    refused(await api.delete(message["href"]), 403)

    await calls.succeed(api, submission)
    assert await counts(api) == (0, 0, 0)
    assert await calls.listed(api, include_claimed="true") == []
    refused(await api.get(message["href"]), 404)


async def test_a_zaqar_claim_is_a_lease(api, clock):
    submission = await calls.submit(api)
    _, (held,) = await calls.claim(api, ttl=100)
    seen = await calls.read(api, submission)
    assert (seen["state"], seen["expires"]) == ("LEASED", clock.now + 100)
    assert await calls.lease(api) == []
    ok(await calls.succeed(api, submission, lease=held["claim_id"]), 204)


async def test_a_zaqar_message_can_be_graded_and_keeps_its_result(api):
    batch = msgpack.packb({"messages": [{"body": {"code": b"\x00\xff\xfe"}}]})
    await api.post(f"{QUEUE}/messages", content=batch, headers=MSGPACK)
    assert await calls.length(api) == 1
    (submission,) = await calls.lease(api)
    assert submission["payload"] == {"code": "AP/+"}
    ok(await calls.succeed(api, submission, "B+"), 204)
    assert (await calls.read(api, submission))["result"] == "B+"


@pytest.mark.parametrize("removal", ["/{id}", "?ids={id}", "?pop=1"])
async def test_removing_a_submission_through_zaqar_cancels_it(api, removal):
    submission = await calls.submit(api)
    assert (await api.delete(f"{QUEUE}/messages{removal.format(**submission)}")).is_success
    final = await calls.read(api, submission)
    assert (final["state"], final["reason"]) == ("EXPIRED", "cancelled")


async def test_zaqar_cannot_delete_a_result(api):
    submission = await calls.leased(api)
    await calls.succeed(api, submission, "A")
    ok(await api.delete(f"{QUEUE}/messages/{submission['id']}"), 204)
    assert (await calls.read(api, submission))["result"] == "A"


async def test_deleting_the_queue_takes_its_submissions(api):
    submission = await calls.leased(api)
    await calls.read(api, submission)
    await api.delete(QUEUE)
    refused(await api.get(submission["url"]), 404)
    refused(await calls.succeed(api, submission), 404)


async def test_a_zaqar_claim_skips_work_with_requirements(api):
    await calls.submit(api, "special", requires={"env": "c"})
    await calls.submit(api, "plain")
    assert bodies((await calls.claim(api))[1]) == ["plain"]


async def test_zaqar_reaches_a_checker_queue_by_its_encoded_name(api):
    name = "course-v1:Org+CS1+2026/ü=1"
    await calls.submit(api, "first", f"/checker/v1/queue/{name}")
    page = ok(await api.get("/v1.1/queues"))
    href = f"/v1.1/queues/{quote(name, safe='')}"
    assert page["queues"] == [{"name": name, "href": href}]
    assert ok(await api.get(page["links"][0]["href"]))["queues"] == []

    ok(await api.put(href, json={"term": "spring"}), 204)
    (posted,) = await calls.post(api, "second", queue=href)
    assert "=" not in posted
    _, held = await calls.claim(api, queue=href)
    assert bodies(held) == ["first", "second"]
    ok(await api.delete(held[1]["href"]), 204)
