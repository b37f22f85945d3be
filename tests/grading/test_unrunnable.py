"""Work that no checker can take says why, or is refused if its producer prefers that."""

import asyncio
from unittest import mock

from checkerq.errors import Unavailable
from checkerq.grading import estimates
from tests.support.accounts import ACCOUNTS, signed_in
from tests.support.calls import (
    CHECKER_QUEUE,
    lease,
    leased,
    length,
    ok,
    payloads,
    read,
    refused,
    submit,
    update,
)
from tests.support.seeding import queue_at


async def why(api, submission):
    return (await read(api, submission)).get("waiting")


async def insist(api, queue=CHECKER_QUEUE, **requires):
    body = {"type": "essay", "payload": 1, "requires": requires, "reject_if_unrunnable": True}
    return await api.post(f"{queue}/submission", json=body)


async def test_it_says_what_the_nearest_checker_lacks_and_blocks_nothing(make_api):
    one, other = await make_api(), await make_api()
    stuck = await submit(one, requires={"env": ["c", "rust"], "threads": 8})
    assert "No checker is leasing" in (await why(one, stuck))["description"]
    await submit(one, "plain")
    assert payloads(await lease(other, capabilities={"env": "c", "threads": 4})) == ["plain"]
    await lease(other, capabilities={"env": "go"})
    waiting = await why(one, stuck)
    assert waiting["reason"] == "no_checker"
    assert waiting["description"].endswith('lacks {"threads":8}.')
    assert ok(await one.get(f"{CHECKER_QUEUE}?detailed=true"))["waiting"] == waiting

    await submit(one, priority=1)
    await lease(other, queue_at("jo*"), capabilities={"env": ["go", "rust"], "threads": 16})
    assert await why(one, stuck) is None


async def test_instant_rejection_follows_the_checkers_that_are_there(make_api, clock):
    one, other = await make_api(), await make_api()
    assert refused(await insist(one, env="c"), 409)["code"] == "no_checker"
    await lease(other, capabilities={"env": "c"})
    ok(await insist(one, env="c"), 201)
    refused(await insist(one, env="rust"), 409, "rust")
    refused(await insist(one, queue_at("elsewhere"), env="c"), 409)
    clock.advance(100)
    refused(await insist(one, env="c"), 409)
    assert await length(one) == 1


async def test_a_checker_that_extends_a_long_job_is_still_there(api, clock):
    job = await leased(api)
    clock.advance(50)
    ok(await update(api, job, seconds=600), 204)
    clock.advance(500)
    ok(await insist(api), 201)


async def test_a_confined_checker_does_not_count_for_queues_beyond_its_reach(make_api):
    api = await make_api(ACCOUNTS)
    member = await signed_in(api)
    await lease(await signed_in(api, "checker", queues=["cs101/*"]), queue_at("*"))
    ok(await insist(member, queue_at("cs101/a")), 201)
    refused(await insist(member, queue_at("cs102/a")), 409)


async def test_a_submission_can_be_read_while_the_list_of_checkers_cannot(api):
    submission = await submit(api)
    with mock.patch.object(api.node.store.catalogue, "scan", side_effect=Unavailable("down")):
        assert (await read(api, submission))["position"] == 1


async def test_a_status_poll_does_not_wait_for_a_catalogue_that_hangs(api, monkeypatch):
    submission, answered = await submit(api), asyncio.Event()

    async def hang(*_):
        await answered.wait()
        yield []

    monkeypatch.setattr(estimates, "_PATIENCE", 0.01)
    monkeypatch.setattr(api.node.store.catalogue, "scan", hang)
    assert (await read(api, submission))["position"] == 1
    answered.set()
