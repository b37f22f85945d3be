"""What very many checkers, queues and subscriptions cost. Costs are in entries and in calls."""

import asyncio
import threading
from unittest import mock

import pytest

from checkerq.core import long_polls, names, round_robin
from checkerq.core.subscriptions import Style
from checkerq.errors import Unavailable
from checkerq.grading import checker_list, notifier, registry
from checkerq.grading.checker_index import Checker
from checkerq.model import QueueKey
from checkerq.storage import store
from tests.support import calls, v2
from tests.support.calls import lease, ok, refused, submit
from tests.support.polls import park, woken
from tests.support.reads import count_entries
from tests.support.receiver import notify
from tests.support.seeding import queue_at

CHECKERS = "/checker/v1/checker"
OTHER = {"X-Project-Id": "other"}


async def fleet(api, count, sources):
    record = api.node.grading.registry.record_request
    for n in range(count):
        for source in sources(n):
            record("default", Checker(f"c{n:03}", "", b"{}", (source,), 0, 0), 60)
    await api.node.grading.registry.join()


@pytest.mark.parametrize("star", ["", "*"])
async def test_listing_queues_reads_the_checkers_once_and_tries_few_patterns(
    api, monkeypatch, star
):
    await fleet(api, 30, lambda n: [f"c{n}-{m}-{star}" for m in range(5)])
    for n in range(10):
        waiting = await submit(api, queue=queue_at(f"q{n}"))
    counts = count_entries(api, monkeypatch)
    with mock.patch.object(names, "matches", wraps=names.matches) as matches:
        queues = ok(await api.get("/checker/v1/queue?limit=200"))["queues"]
        for _ in range(5):
            assert (await calls.read(api, waiting))["waiting"]["reason"] == "no_checker"
    assert [queue["waiting"]["reason"] for queue in queues] == ["no_checker"] * 10
    assert (counts["checker"], matches.call_count) == (30, 0)


async def test_a_fleet_too_large_to_index_is_not_said_to_lack_a_checker(api, monkeypatch):
    monkeypatch.setattr(registry, "_LARGEST_INDEX", 100)
    await fleet(api, 2, lambda n: ["elsewhere"])
    assert "waiting" not in await calls.read(api, await submit(api, reject_if_unrunnable=True))


async def test_a_known_checkers_lease_does_not_wait_for_the_registry(api, clock, monkeypatch):
    await lease(api, checker="box")
    await submit(api)
    clock.advance(5)
    catalogue, go_on = api.node.store.catalogue, asyncio.Event()
    edit = catalogue.edit

    async def held_up(*arguments):
        await go_on.wait()
        return await edit(*arguments)

    monkeypatch.setattr(catalogue, "edit", held_up)
    monkeypatch.setattr(registry, "_PATIENCE", None)
    assert await woken(lease(api, checker="box"))
    go_on.set()
    assert ok(await api.get(CHECKERS))["checkers"][0]["last_contact"] == clock.now


async def test_checkers_come_in_pages_and_say_how_much_work_is_left_out(api, monkeypatch):
    monkeypatch.setattr(checker_list, "PAGE_BYTES", 1)
    monkeypatch.setattr(checker_list, "MAX_JOBS", 2)
    for _ in range(3):
        await submit(api)
    await lease(api, checker="a & b", count=3)
    await lease(api, checker="c")
    first = ok(await api.get(CHECKERS))
    last = ok(await api.get(first["next"]))
    (busy,), (idle,) = first["checkers"], last["checkers"]
    assert (len(busy["work"]), busy["more_work"], idle["name"]) == (2, 1, "c")
    assert "next" not in last


async def test_checkers_are_not_listed_as_idle_while_their_queue_cannot_be_read(api):
    await calls.leased(api)
    with mock.patch.object(api.node.store, "list_messages", side_effect=Unavailable("down")):
        refused(await api.get(CHECKERS), 503)


async def test_empty_pattern_leases_list_the_queues_only_after_one_is_made(make_api, monkeypatch):
    api, other = await make_api(), await make_api()
    for n in range(5):
        await api.put(f"{v2.QUEUES}/q{n}")
    await lease(api, queue_at("q*"))
    counts = count_entries(api, monkeypatch)
    for _ in range(3):
        assert await lease(api, queue_at("q*")) == []
    assert counts["queue keys"] == 0
    await submit(other, queue=queue_at("q-new"))
    assert await lease(api, queue_at("q*"))
    assert counts["queue keys"] == 6


async def test_a_pattern_over_many_queues_asks_in_slices_and_is_still_woken(make_api, monkeypatch):
    api, other = await make_api(), await make_api()
    monkeypatch.setattr(store, "_QUEUES_PER_PAGE", 2)
    monkeypatch.setattr(round_robin, "_MAX_WATCHED", 2)
    for n in range(5):
        await api.put(f"{v2.QUEUES}/q{n}")
    pool = api.node.store.pools.default
    with mock.patch.object(pool, "claimable", wraps=pool.claimable) as claimable:
        for poster, look_after in ((api, 60), (other, 0.05)):
            monkeypatch.setattr(round_robin, "RELIST_AFTER", look_after)
            waiting = await park(api, lease(api, queue_at("q*"), wait=60))
            await submit(poster, queue=queue_at("q4"))
            assert await woken(waiting)
    assert max(len(call.args[0]) for call in claimable.call_args_list) == 2


async def test_the_watcher_gives_each_project_a_share_of_every_round(make_api, monkeypatch):
    api, other = await make_api(), await make_api()
    monkeypatch.setattr(long_polls, "_TOPICS_PER_ROUND", 2)
    polls = [await park(api, lease(api, queue_at(f"q{n}"), wait=60)) for n in range(5)]
    rounds, claimable = [], api.node.store.claimable

    def watch(keys):
        rounds.append(list(keys))
        return claimable(rounds[-1])

    monkeypatch.setattr(api.node.store, "claimable", watch)
    for n in range(5):
        await submit(other, queue=queue_at(f"q{n}"))
    assert all(await woken(asyncio.gather(*polls)))
    assert max(map(len, rounds)) <= 2


async def test_one_projects_settings_leave_anothers_cached(api, clock, monkeypatch):
    await submit(api)
    await lease(api)
    ok(await api.patch(calls.CHECKER_QUEUE, json={"paused": True}, headers=OTHER), 204)
    clock.advance(5)
    with mock.patch.object(api.node.store, "get_queue", side_effect=Unavailable("down")):
        await submit(api)
        assert await lease(api)


async def subscribed(api, project, style, count, endpoint):
    for n in range(count):
        key = QueueKey(project, f"q{n}")
        await api.node.core.subscriptions.add(key, style, endpoint, "http://localhost")


async def test_a_post_reads_only_its_own_queues_subscriptions(api, receiver, clock, monkeypatch):
    await subscribed(api, "other", Style.COPY, 5, receiver.url)
    await subscribed(api, "default", Style.COPY, 2, receiver.url)
    await v2.subscribe(api, receiver.url)
    counts = count_entries(api, monkeypatch)
    with mock.patch.object(api.node.outbox.dispatcher, "offer") as offer:
        await v2.post(api, 1)
    assert (counts["subscription"], offer.call_count) == (1, 1)


@pytest.mark.parametrize("style", [Style.NOTICE, Style.PUSH])
async def test_services_read_again_only_the_projects_that_have_changed(
    make_api, receiver, clock, monkeypatch, style
):
    api, other = await make_api(), await make_api()
    await subscribed(other, "big", style, 5, receiver.url)
    await api.node.core.subscriptions.of_style(style)
    counts = count_entries(api, monkeypatch)
    await subscribed(other, "small", style, 1, receiver.url)
    for _ in range(3):
        clock.advance(2)
        found = await api.node.core.subscriptions.of_style(style)
    assert ({p: len(own) for p, own in found.items()}, counts["subscription"]) == (
        {"big": 5, "small": 1},
        1,
    )
    await other.node.core.subscriptions.remove_all(QueueKey("small", "q0"))
    clock.advance(2)
    assert not (await api.node.core.subscriptions.of_style(style))["small"]


async def test_each_round_of_notices_serves_every_project(api, start_receiver, monkeypatch):
    monkeypatch.setattr(notifier, "_SHARE", 2)
    big, small = await start_receiver(), await start_receiver()
    await subscribed(api, "big", Style.NOTICE, 5, big.url)
    await subscribed(api, "small", Style.NOTICE, 1, small.url)
    await notify(api)
    assert (len(big.received), len(small.received)) == (2, 1)
    await notify(api)
    await notify(api)
    assert len(big.received) == 5


async def test_queue_listings_read_metadata_only_where_they_need_it(api, monkeypatch):
    for n in range(6):
        await api.put(f"{v2.QUEUES}/q{n}", json={"n": n, "notes": "x" * 60_000})
    counts = count_entries(api, monkeypatch)
    page = ok(await api.get(v2.QUEUES, params={"name": "q", "with_count": "true"}))
    assert (len(page["queues"]), page["count"], counts["queue"]) == (6, 6, 0)
    page = ok(await api.get(v2.QUEUES, params={"detailed": "true", "limit": 2}))
    assert (len(page["queues"]), counts["queue"]) == (2, 2)
    ran_on = set()

    def fits(stored, filters):
        ran_on.add(threading.get_ident())
        return stored.startswith(b'{"n":5')

    monkeypatch.setattr("checkerq.transport.zaqar.metadata.fits", fits)
    assert [q["name"] for q in ok(await api.get(v2.QUEUES, params={"n": 5}))["queues"]] == ["q5"]
    assert threading.get_ident() not in ran_on
