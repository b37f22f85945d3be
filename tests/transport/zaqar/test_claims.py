import asyncio
import uuid

import pytest

from tests.support.calls import DAY, QUEUE, bodies, claim, listed, ok, post, refused, stats


async def test_claims_take_the_oldest_free_messages_ten_at_a_time(api):
    await post(api, *range(14))
    assert bodies((await claim(api, 2))[1]) == [0, 1]
    assert bodies((await claim(api))[1]) == list(range(2, 12))
    assert bodies((await claim(api, 20))[1]) == [12, 13]


async def test_simultaneous_claims_share_the_messages_out(make_api):
    nodes = [await make_api(), await make_api()]
    await post(nodes[0], *range(20))
    claims = await asyncio.gather(*(claim(node, 1) for node in nodes * 10))
    assert sorted(m["body"] for _, held in claims for m in held) == list(range(20))


@pytest.mark.parametrize(
    ("terms", "ttl"),
    [({}, 300), ({"ttl": None, "grace": None}, 300), ({"ttl": 60}, 60), ({"ttl": 43_200}, 43_200)],
)
async def test_a_claim_lasts_for_its_ttl(api, clock, terms, ttl):
    (href,) = await post(api, "x")
    url, _ = await claim(api, **terms)
    clock.advance(ttl - 1)
    live = ok(await api.get(url))
    assert (live["ttl"], live["age"], bodies(live["messages"])) == (ttl, ttl - 1, ["x"])
    assert url == f"http://localhost{live['href']}"
    assert await claim(api) == (None, [])

    clock.advance(1)
    refused(await api.get(url), 404)
    assert ok(await api.get(href))["href"] == href
    assert bodies((await claim(api))[1]) == ["x"]


@pytest.mark.parametrize(
    ("ttl", "age", "terms", "life"),
    [
        (100, 0, {"ttl": 90, "grace": 60}, 150),
        (100, 30, {"ttl": 200, "grace": 70}, 300),
        (100, 0, {"ttl": 200}, 260),
        (1000, 0, {"ttl": 200, "grace": 60}, 1000),
        (14 * DAY, 14 * DAY - 10, {"ttl": 600, "grace": 600}, 14 * DAY),
    ],
)
async def test_grace_stretches_a_life_up_to_the_maximum(api, clock, ttl, age, terms, life):
    (href,) = await post(api, "x", ttl=ttl)
    clock.advance(age)
    await claim(api, **terms)
    clock.advance(life - age - 1)
    assert ok(await api.get(href))["ttl"] == life
    clock.advance(1)
    refused(await api.get(href), 404)


@pytest.mark.parametrize(("terms", "ttl"), [({"ttl": 500}, 500), ({"ttl": 60}, 60), ({}, 300)])
async def test_renewing_resets_the_age_and_applies_the_new_ttl(api, clock, terms, ttl):
    await post(api, "a", "b")
    url, _ = await claim(api, ttl=200)
    clock.advance(50)
    ok(await api.patch(url, json=terms), 204)
    renewed = ok(await api.get(url))
    assert (renewed["age"], renewed["ttl"]) == (0, ttl)
    clock.advance(ttl - 1)
    assert (await stats(api))["claimed"] == 2
    clock.advance(1)
    assert (await stats(api))["free"] == 2


@pytest.mark.parametrize(("terms", "life"), [({}, 50 + 500 + 90), ({"grace": 200}, 50 + 500 + 200)])
async def test_renewing_stretches_the_life_too(api, clock, terms, life):
    (href,) = await post(api, "x", ttl=60)
    url, _ = await claim(api, ttl=60, grace=90)
    clock.advance(50)
    await api.patch(url, json={"ttl": 500, **terms})
    assert ok(await api.get(href))["ttl"] == life


async def test_releasing_returns_what_is_left_to_its_old_place(api):
    await post(api, "a", "b", "c")
    url, (a, _) = await claim(api, 2)
    ok(await api.delete(a["href"]), 204)
    assert bodies(ok(await api.get(url))["messages"]) == ["b"]
    ok(await api.delete(url), 204)
    refused(await api.get(url), 404)
    assert bodies((await claim(api))[1]) == ["b", "c"]


async def test_a_plain_message_survives_any_number_of_lapsed_claims(api, clock):
    await post(api, "x")
    for _ in range(6):
        assert bodies((await claim(api, ttl=60))[1]) == ["x"]
        clock.advance(60)


@pytest.mark.parametrize("claim_id", [uuid.UUID(int=7), "junk", "%00", "%FF"])
async def test_an_unknown_claim_is_not_found_and_releases_quietly(api, claim_id):
    await post(api, "x")
    await claim(api)
    url = f"{QUEUE}/claims/{claim_id}"
    refused(await api.get(url), 404)
    refused(await api.patch(url, json={"ttl": 60}), 404)
    ok(await api.delete(url), 204)
    assert (await stats(api))["claimed"] == 1


@pytest.mark.parametrize(
    ("claimed", "query", "status"),
    [
        (True, "", 403),
        (True, f"?claim_id={uuid.UUID(int=7)}", 403),
        (True, "?claim_id=123", 400),
        (False, f"?claim_id={uuid.UUID(int=7)}", 400),
        (False, "?claim_id=123", 400),
    ],
)
async def test_deleting_takes_the_right_claim_id(api, claimed, query, status):
    (href,) = await post(api, "x")
    if claimed:
        await claim(api)
    refused(await api.delete(href + query), status, "claim_id")
    ok(await api.get(href))


async def test_an_expired_claim_can_neither_delete_nor_renew(api, clock):
    await post(api, "x")
    url, (held,) = await claim(api, ttl=60)
    clock.advance(60)
    refused(await api.delete(held["href"]), 400, "claim_id")
    refused(await api.patch(url, json={"ttl": 60}), 404)
    assert bodies(await listed(api)) == ["x"]


async def test_a_holder_that_was_taken_over_cannot_touch_the_message(api, clock):
    await post(api, "x")
    stale_url, (stale,) = await claim(api, ttl=60)
    clock.advance(60)
    url, _ = await claim(api, ttl=100)
    refused(await api.delete(stale["href"]), 403)
    refused(await api.patch(stale_url, json={"ttl": 900}), 404)
    ok(await api.delete(stale_url), 204)
    assert ok(await api.get(url))["ttl"] == 100
