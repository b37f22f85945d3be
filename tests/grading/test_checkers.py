"""The list of checkers."""

from tests.support.accounts import ACCOUNTS, signed_in
from tests.support.calls import lease, ok, refused, submit, succeed
from tests.support.seeding import queue_at

CHECKERS = "/checker/v1/checker"


async def checkers(api, **options):
    return ok(await api.get(CHECKERS, **options))["checkers"]


async def test_any_node_lists_capabilities_last_contact_and_current_work(make_api, clock):
    one, other = await make_api(), await make_api()
    await submit(one)
    await lease(one, queue_at("idle"), checker="box", capabilities={"env": ["c"]})
    (job,) = await lease(one, queue_at("jo*"), checker="box", capabilities={"env": ["c"]})
    assert await checkers(other) == [
        {
            "name": "box",
            "account": "",
            "capabilities": {"env": ["c"]},
            "queues": ["idle", "jo*"],
            "heartbeat": None,
            "last_contact": clock.now,
            "present": True,
            "work": [{"id": job["id"], "url": job["url"], "queue": "jobs", "since": clock.now}],
        }
    ]
    await succeed(one, job)
    assert (await checkers(other))[0]["work"] == []
    assert await checkers(other, headers={"X-Project-Id": "other"}) == []


async def test_checkers_with_no_name_are_told_apart_by_what_they_offer(api):
    for offer in ({}, {"env": "c"}, {"env": "go"}, {"env": "c"}):
        await lease(api, capabilities=offer)
    assert len({checker["name"] for checker in await checkers(api)}) == 3


async def test_a_silent_checker_is_absent_and_later_forgotten(api, clock):
    await lease(api, checker="gone", heartbeat=5)
    await lease(api, checker="beating", heartbeat=5)
    clock.advance(6)
    await api.post("/checker/v1/heartbeat", json={"checker": "beating"})
    clock.advance(4)
    seen = {c["name"]: (c["present"], clock.now - c["last_contact"]) for c in await checkers(api)}
    assert seen == {"gone": (False, 10), "beating": (True, 4)}
    clock.advance(3600)
    await api.node.grading.registry.sweep()
    assert [checker["name"] for checker in await checkers(api)] == ["beating"]


async def test_accounts_keep_checkers_of_one_name_apart_and_a_confined_one_sees_none(make_api):
    api = await make_api(ACCOUNTS)
    free, confined = await signed_in(api), await signed_in(api, queues=["jobs"])
    await submit(free)
    for client in (free, confined):
        await lease(client, checker="box")
    assert sorted(len(checker["work"]) for checker in await checkers(free)) == [0, 1]
    refused(await confined.get(CHECKERS), 403)


async def test_an_unhealthy_checker_shows_its_cause_and_work_waits_for_it(api, clock):
    async def beat(name, **report):
        ok(await api.post("/checker/v1/heartbeat", json={"checker": name, **report}))
        clock.advance(2.5)
        return {checker["name"]: checker.get("unhealthy") for checker in await checkers(api)}

    async def why(submission):
        return ok(await api.get(submission["url"])).get("waiting", {}).get("description")

    await lease(api, checker="c", capabilities={"env": "c"})
    await lease(api, checker="go", capabilities={"env": "go"})
    assert await beat("c", unhealthy="No disk.") == {"c": "No disk.", "go": None}
    assert await beat("c") == {"c": "No disk.", "go": None}
    needs_c = await submit(api, requires={"env": "c"}, reject_if_unrunnable=True)
    assert await why(needs_c) == "Every checker that fits is unhealthy. One reports: No disk."
    assert await why(await submit(api)) is None
    assert await beat("c", unhealthy=None) == {"c": None, "go": None}
    assert await why(needs_c) is None
    assert (await beat("new", unhealthy="No grader."))["new"] == "No grader."
    await lease(api, checker="new")
    assert (await beat("new"))["new"] is None
