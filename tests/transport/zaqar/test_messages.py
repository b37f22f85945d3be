import uuid

import pytest

from tests.support.calls import QUEUE, bodies, claim, listed, ok, post, refused, stats

MESSAGES = f"{QUEUE}/messages"


def id_of(href):
    return href.rpartition("/")[2]


async def test_a_batch_is_answered_in_the_order_it_was_sent(api):
    reply = await api.post(MESSAGES, json={"messages": [{"body": n} for n in range(20)]})
    posted = ok(reply, 201)
    assert posted["links"] == [{"rel": "rel/message", "href": h} for h in posted["resources"]]
    assert [m["href"] for m in await listed(api, limit=20)] == posted["resources"]
    assert bodies(ok(await api.get(reply.headers["Location"]))["messages"]) == list(range(20))


@pytest.mark.parametrize(
    ("given", "ttl"),
    [({}, 3600), ({"ttl": None}, 3600), ({"ttl": 60}, 60), ({"ttl": 1_209_600}, 1_209_600)],
)
async def test_a_message_lives_for_its_ttl(api, clock, given, ttl):
    (href,) = await post(api, "x", **given)
    clock.advance(ttl - 1)
    expected = {"id": id_of(href), "href": href, "ttl": ttl, "age": ttl - 1, "body": "x"}
    assert ok(await api.get(href)) == expected
    clock.advance(1)
    refused(await api.get(href), 404)
    assert await listed(api) == []
    assert await claim(api) == (None, [])


async def test_a_page_has_the_ten_oldest(api):
    await post(api, *range(11))
    assert bodies(await listed(api)) == list(range(10))


async def test_next_links_keep_the_options_and_miss_nothing(api):
    await post(api, *range(5))
    await claim(api, 3)
    pages, links = [], [{"href": f"{MESSAGES}?limit=2&echo=true&include_claimed=true"}]
    while links and len(pages) < 9:
        page = ok(await api.get(links[0]["href"]))
        pages.append(bodies(page["messages"]))
        links = page["links"]
    assert pages == [[0, 1], [2, 3], [4], []]


async def test_a_marker_outlives_its_message_and_finds_later_posts(api):
    (href,) = await post(api, "early")
    (link,) = ok(await api.get(f"{MESSAGES}?echo=true"))["links"]
    await api.delete(href)
    await post(api, "late")
    assert bodies(ok(await api.get(link["href"]))["messages"]) == ["late"]


@pytest.mark.parametrize(
    ("query", "seen"), [("", ["theirs"]), ("?echo=false", ["theirs"]), ("?echo=true", ["mine"])]
)
async def test_a_client_sees_its_own_messages_only_with_echo(api, query, seen):
    me = api.headers["Client-ID"]
    await post(api, *["mine"] * 20)
    api.headers["Client-ID"] = str(uuid.uuid4())
    await post(api, "theirs")
    api.headers["Client-ID"] = me
    assert bodies(ok(await api.get(MESSAGES + query))["messages"])[:1] == seen


async def test_claimed_messages_are_listed_only_on_request(api):
    _, free = await post(api, "held", "free")
    _, (held,) = await claim(api, 1)
    assert bodies(await listed(api)) == ["free"]
    assert [m["href"] for m in await listed(api, include_claimed="true")] == [held["href"], free]


async def test_ids_finds_own_and_claimed_messages_and_ignores_the_rest(api):
    a, b, gone = map(id_of, await post(api, "a", "b", "gone"))
    (elsewhere,) = await post(api, "elsewhere", queue="/v1.1/queues/other")
    await api.delete(f"{MESSAGES}/{gone}")
    await claim(api, 1)
    found = await api.get(f"{MESSAGES}?ids={a},junk,{gone},{id_of(elsewhere)},{b},{a}")
    assert bodies(ok(found)["messages"]) == ["a", "b"]


@pytest.mark.parametrize("message_id", ["junk", "0" * 40, "%00", "%FF", "x" * 3000])
async def test_an_unknown_message_is_not_found_and_deletes_quietly(api, message_id):
    await post(api, 1)
    refused(await api.get(f"{MESSAGES}/{message_id}"), 404)
    ok(await api.delete(f"{MESSAGES}/{message_id}"), 204)
    assert (await stats(api))["total"] == 1


async def test_deleting_removes_one_message_and_can_be_repeated(api):
    href, _ = await post(api, "a", "b")
    for _ in range(2):
        ok(await api.delete(href), 204)
    assert bodies(await listed(api)) == ["b"]


async def test_bulk_delete_takes_claimed_messages_too(api):
    held, free, _ = map(id_of, await post(api, "held", "free", "kept"))
    await claim(api, 1)
    ok(await api.delete(f"{MESSAGES}?ids={held},junk,{free}"), 204)
    assert bodies(await listed(api, include_claimed="true")) == ["kept"]


async def test_pop_removes_the_oldest_free_messages_for_good(api, clock):
    await post(api, "held", "a", "b", "c")
    await claim(api, 1)
    popped = ok(await api.delete(f"{MESSAGES}?pop=2"))["messages"]
    assert bodies(popped) == ["a", "b"]
    ok(await api.delete(popped[0]["href"]), 204)
    clock.advance(1000)
    assert bodies(await listed(api)) == ["held", "c"]


@pytest.mark.parametrize("query", ["", "?pop=1&ids={id}", "?ids="])
async def test_bulk_delete_needs_exactly_one_of_ids_and_pop(api, query):
    (href,) = await post(api, 1)
    refused(await api.delete(MESSAGES + query.format(id=id_of(href))), 400, "ids", "pop")
    assert (await stats(api))["free"] == 1
