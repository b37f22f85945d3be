"""Listing a queue's submissions."""

from tests.support.calls import CHECKER_QUEUE, lease, leased, ok, refused, submit, succeed, update

LISTING = f"{CHECKER_QUEUE}/submission"


async def listed(api, **query):
    """The ids on all the pages."""
    page = ok(await api.get(LISTING, params=query))
    rest = await listed(api, **query | {"marker": page["marker"]}) if page["marker"] else []
    return [submission["id"] for submission in page["submissions"]] + rest


async def test_it_filters_by_state_and_owner_and_pages_both_ways(api):
    assert await listed(api) == []
    done = await leased(api, owner="ada")
    await succeed(api, done)
    broken = await leased(api, owner="bob")
    await update(api, broken, state="ERROR", result={})
    delayed = await leased(api, owner="ada")
    await update(api, delayed, state="PENDING", error="oops")
    running, waiting = await leased(api), await submit(api, owner="ada")
    cancelled = await submit(api, owner="bob")
    await api.delete(cancelled["url"])

    for query, wanted in [
        ({}, [done, broken, delayed, running, waiting, cancelled]),
        ({"state": "PENDING"}, [delayed, waiting]),
        ({"state": "LEASED,ERROR,EXPIRED"}, [broken, running, cancelled]),
        ({"owner": "ada"}, [done, delayed, waiting]),
        ({"owner": "bob", "state": "ERROR"}, [broken]),
        ({"owner": "eve"}, []),
    ]:
        ids = [submission["id"] for submission in wanted]
        assert await listed(api, limit=2, **query) == ids, query
        assert await listed(api, limit=2, newest_first="true", **query) == ids[::-1], query


async def test_each_comes_with_its_attempts_and_without_its_payload(api, clock):
    await submit(api)
    start = clock.now
    await lease(api, checker="slow", seconds=10)
    clock.advance(10)
    await update(api, (await lease(api, checker="polite"))[0], state="PENDING")
    await update(api, (await lease(api, checker="full"))[0], state="PENDING", error="disk full")
    clock.advance(60)
    await succeed(api, (await lease(api, checker="good"))[0])
    (entry,) = ok(await api.get(LISTING))["submissions"]
    assert "payload" not in entry
    assert [(a["checker"], a["ending"], a.get("error")) for a in entry["attempts"]] == [
        ("slow", "lapsed", None),
        ("polite", "released", None),
        ("full", "failed", "disk full"),
        ("good", "settled", None),
    ]
    assert (entry["attempts"][0]["started"], entry["attempts"][0]["ended"]) == (start, start + 10)


async def test_a_bad_query_is_refused(api):
    for query in ({"state": "DONE"}, {"state": ","}, {"marker": "x"}, {"limit": 101}):
        refused(await api.get(LISTING, params=query), 400, *query)
