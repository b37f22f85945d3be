import pytest

from checkerq.core.tasks import HOLD_SECONDS, RETRY_AFTER
from checkerq.errors import Unavailable
from checkerq.grading import erasure
from tests.support import calls, pools, uploads
from tests.support.calls import CHECKER_QUEUE, DAY, ok, refused
from tests.support.marks import column, configure, grade_next, graded, regrade
from tests.support.receiver import deliver
from tests.support.tenants import audit, finish, run, tenant, traces

PATH, FAR = "/checker/v1/erasure", "/checker/v1/queue/far"
COMPOSED, DECOMPOSED, WORK = "Zo\xeb-Learner", "Zoe\u0308-Learner", "HER-WORK"


async def start(api, owner=COMPOSED):
    return f"{PATH}/{ok(await api.post(PATH, json={'owner': owner}), 202)['id']}"


async def erased(api, clock, owner=COMPOSED):
    path = await start(api, owner)
    await finish(api.node.grading.erasures, clock)
    report = ok(await api.get(path))
    assert report["done"], report
    return report["erased"]


async def send_events_to(api, queue):
    ok(await api.patch("/checker/v1/project", json={"events_queue": queue}), 204)


async def events(api, queue):
    return [m["body"]["owner"] for m in await calls.listed(api, f"/v1.1/queues/{queue}")]


async def test_nothing_of_the_owner_is_left_in_any_pool(
    make_api, receiver, clock, store_uri, tmp_path
):
    api, large = await make_api({"grading.retention": 100}), WORK * 2000
    await send_events_to(api, "old-events")
    await graded(api, DECOMPOSED, {"score": 1, "text": WORK})
    await deliver(api)
    clock.advance(100)
    await send_events_to(api, "events")
    receiver.status = 500
    ok(await api.post("/v2/queues/events/subscriptions", json={"subscriber": receiver.url}), 201)
    ok(await uploads.upload(api, {"a.py": WORK.encode()}, payload=large, owner=COMPOSED), 201)
    files = uploads.encoded({"log": WORK.encode(), "hidden": WORK.encode()})
    await grade_next(
        api, {"text": large}, private=large, result_files=files, private_files=["hidden"]
    )
    await regrade(api, owner=DECOMPOSED)
    await grade_next(api, 2)
    await graded(api, "bob", 3)
    await pools.add_pools(api, tmp_path, far=100)
    await calls.submit(api, WORK, FAR, owner=COMPOSED)
    (running,) = await calls.lease(api, FAR)
    await deliver(api)
    uris = [store_uri, pools.sqlite_uri(tmp_path, "far")]
    assert all(traces([uri], WORK) for uri in uris)

    preview = ok(await api.post(PATH, json={"owner": DECOMPOSED, "dry_run": True}))
    assert preview == {"found": {"queues": 2, "submissions": 3, "unfinished": 1, "marks": 1}}
    # Three events, and the copies of two that their subscriber has not taken yet.
    assert await erased(api, clock, DECOMPOSED) == {"submissions": 3, "marks": 1, "events": 5}
    while await api.node.store.sweep():
        pass
    assert traces(uris, WORK, "-Learner") == []
    assert (await column(api), await events(api, "events")) == ({"bob": 3}, ["bob"])
    refused(await calls.succeed(api, running), 404)
    erasing, regrading = [r for r in await audit(api) if "pool" not in r["action"]][:2]
    assert erasing["details"]["owner"] == regrading["details"]["selection"]["owner"]


async def test_other_projects_and_later_work_are_kept(api, clock):
    await send_events_to(api, "events")
    await graded(other := tenant(api, "other"), COMPOSED, 5)
    await graded(api, COMPOSED, 1)
    await deliver(api)
    await calls.post(api, {"owner": COMPOSED, "id": "a site's own"}, queue="/v1.1/queues/events")
    await configure(api, max_submissions=1)
    path = await start(api)
    await run(api.node.grading.erasures)
    clock.advance(0.5)
    await graded(api, COMPOSED, 2)
    await deliver(api)
    await finish(api.node.grading.erasures, clock)
    assert (await column(api), await column(other)) == ({COMPOSED: 2}, {COMPOSED: 5})
    assert len(await events(api, "events")) == 2
    refused(await other.get(path), 404)
    clock.advance(DAY)
    await run(api.node.grading.erasures)
    refused(await api.get(path), 404, "over a day ago")


async def test_events_are_followed_into_a_dead_letter_queue(api, clock):
    await send_events_to(api, "events")
    metadata = {"_max_claim_count": 1, "_dead_letter_queue": "dead"}
    ok(await api.put("/v2/queues/events", json=metadata), 201)
    await graded(api, COMPOSED, 1)
    await deliver(api)
    for _ in range(2):
        await calls.claim(api, queue="/v1.1/queues/events", ttl=60)
        clock.advance(60)
    await deliver(api)
    assert await events(api, "dead") == [COMPOSED]
    await erased(api, clock)
    assert await events(api, "dead") == []


@pytest.mark.parametrize("store_uri", ["sqlite"], indirect=True)
async def test_an_event_that_is_posted_during_the_first_pass_goes_too(api, clock):
    await send_events_to(api, "events")
    await graded(api, COMPOSED, 1)
    await deliver(api)
    (event,) = calls.bodies(await calls.listed(api, "/v1.1/queues/events"))
    path = await start(api)
    await run(api.node.grading.erasures)
    await calls.post(api, event, queue="/v1.1/queues/events")
    assert ok(await api.get(path))["done"] is False
    await finish(api.node.grading.erasures, clock)
    assert await events(api, "events") == []


async def test_another_server_finishes_it_wherever_it_was_cut_short(
    make_api, clock, store_uri, monkeypatch
):
    """Each step is done, and then its server dies before it has saved the step."""
    monkeypatch.setattr(erasure, "_MESSAGES_AT_ONCE", 2)
    api, dying = await make_api(), await make_api()
    for _ in range(3):
        ok(await uploads.upload(api, {"a.py": WORK.encode()}, owner=COMPOSED), 201)
    step = dying.node.grading.erasures.step

    async def die_after(task):
        await step(task)
        raise RuntimeError("The server has died.")

    monkeypatch.setattr(dying.node.grading.erasures, "step", die_after)
    path, lengths = await start(dying), set()
    while not (report := ok(await api.get(path)))["done"]:
        lengths.add(await calls.length(api))
        for server in (dying, api):
            clock.advance(HOLD_SECONDS)
            await server.node.grading.erasures.run_once()
    assert (lengths, report["erased"]["submissions"]) == ({3, 1, 0}, 3)
    assert traces([store_uri], WORK, "-Learner") == []


@pytest.mark.parametrize("store_uri", ["sqlite"], indirect=True)
async def test_a_queue_that_is_down_delays_only_its_own_part(api, clock, monkeypatch):
    for queue in (FAR, CHECKER_QUEUE):
        await calls.submit(api, queue=queue, owner=COMPOSED)
    list_messages = api.node.store.list_messages

    async def unless_far(key, listing):
        if key.name == "far":
            raise Unavailable("Its pool is down.")
        return await list_messages(key, listing)

    with monkeypatch.context() as patch:
        patch.setattr(api.node.store, "list_messages", unless_far)
        path = await start(api)
        await finish(api.node.grading.erasures, clock)
    report = ok(await api.get(path))
    assert (report["done"], "'far'" in report["error"], await calls.length(api)) == (False, True, 0)
    clock.advance(RETRY_AFTER)
    await run(api.node.grading.erasures)
    assert (ok(await api.get(path))["done"], await calls.length(api, FAR)) == (True, 0)


@pytest.mark.parametrize("store_uri", ["sqlite"], indirect=True)
@pytest.mark.parametrize("body", [{}, {"owner": ""}, {"owner": None}, {"owner": "a", "queue": "q"}])
async def test_it_takes_exactly_one_owner(api, body):
    refused(await api.post(PATH, json=body), 400)
