import pytest

from tests.support.calls import (
    JSON,
    QUEUE,
    claim,
    listed,
    ok,
    post,
    queue_names,
    refused,
    stats,
)
from tests.support.stores import sqlite_only


async def test_put_creates_a_queue_once(api):
    created = await api.put(QUEUE)
    assert ok(created, 201) is None
    assert created.headers["Location"] == f"http://localhost{QUEUE}"
    ok(await api.put(QUEUE), 204)
    assert await queue_names(api) == ["jobs"]


@pytest.mark.parametrize(("body", "kept"), [(b'{"b": 2}', {"b": 2}), (b"{}", {}), (b"", {"a": 1})])
async def test_a_body_replaces_the_metadata_and_no_body_keeps_it(api, body, kept):
    await api.put(QUEUE, json={"a": 1})
    await post(api, "stays")
    ok(await api.put(QUEUE, content=body), 204)
    assert ok(await api.get(QUEUE)) == kept
    assert len(await listed(api)) == 1


async def test_metadata_comes_back_byte_for_byte(api):
    metadata = b'{"a.b": {"$set": "\\u0000"},  "n": %d, "_mine": 1.50}' % 10**40
    ok(await api.put(QUEUE, content=metadata, headers=JSON), 201)
    assert (await api.get(QUEUE)).content == metadata
    assert metadata in (await api.get("/v1.1/queues?detailed=true")).content


async def test_a_missing_queue_reads_as_empty_and_is_not_created(api):
    assert ok(await api.get(QUEUE)) == {}
    assert await stats(api) == {"free": 0, "claimed": 0, "total": 0}
    assert await listed(api) == []
    assert await claim(api) == (None, [])
    assert ok(await api.delete(f"{QUEUE}/messages?pop=1")) == {"messages": []}
    ok(await api.delete(QUEUE), 204)
    assert await queue_names(api) == []


async def test_posting_creates_the_queue(api):
    await post(api, 1)
    assert await queue_names(api) == ["jobs"]


async def test_deleting_a_queue_takes_its_metadata_messages_and_claims(api):
    await api.put(QUEUE, json={"a": 1})
    _, free = await post(api, 1, 2)
    url, _ = await claim(api, 1)
    ok(await api.delete(QUEUE), 204)
    ok(await api.put(QUEUE), 201)
    assert ok(await api.get(QUEUE)) == {}
    assert (await stats(api))["total"] == 0
    refused(await api.get(free), 404)
    refused(await api.get(url), 404)


@pytest.mark.parametrize("name", ["a", "Az09_-", "q" * 64, "lease"])
async def test_names_that_the_specification_allows(api, name):
    ok(await api.put(f"/v1.1/queues/{name}"), 201)
    assert await queue_names(api) == [name]


@pytest.mark.parametrize("name", ["q" * 65, "a.b", "a%20b", "caf%C3%A9", "a%2Fb", "a+b", "a%0A"])
@sqlite_only
async def test_other_names_are_created_neither_by_put_nor_by_post(api, name):
    refused(await api.put(f"/v1.1/queues/{name}"), 400, "name")
    batch = {"messages": [{"body": 1}]}
    refused(await api.post(f"/v1.1/queues/{name}/messages", json=batch), 400, "name")
    assert await queue_names(api) == []


async def test_next_links_walk_every_queue_in_order_and_keep_the_options(api):
    for name in "dbeac":
        await api.put(f"/v1.1/queues/{name}", json={"is": name})
    pages, links = [], [{"href": "/v1.1/queues?limit=2&detailed=true"}]
    while links and len(pages) < 9:
        page = ok(await api.get(links[0]["href"]))
        pages.append("".join(queue["metadata"]["is"] for queue in page["queues"]))
        links = page["links"]
    assert pages == ["ab", "cd", "e", ""]


async def test_a_plain_listing_has_ten_queues_and_no_metadata(api):
    for letter in "abcdefghijk":
        await api.put(f"/v1.1/queues/{letter}", json={"a": 1})
    expected = [{"name": name, "href": f"/v1.1/queues/{name}"} for name in "abcdefghij"]
    assert ok(await api.get("/v1.1/queues"))["queues"] == expected


async def test_stats_count_by_status_and_describe_both_ends(api, clock):
    oldest, _ = await post(api, 1, 2)
    clock.advance(50)
    (newest,) = await post(api, 3)
    await claim(api, 1)
    clock.advance(13)
    assert await stats(api) == {
        "free": 2,
        "claimed": 1,
        "total": 3,
        "oldest": {"href": oldest, "age": 63, "created": "2027-01-15T08:00:00Z"},
        "newest": {"href": newest, "age": 13, "created": "2027-01-15T08:00:50Z"},
    }


async def test_stats_follow_lapsed_claims_and_expired_messages(api, clock):
    await post(api, 1, ttl=500)
    await claim(api, ttl=60)
    clock.advance(60)
    counts = await stats(api)
    assert (counts["free"], counts["claimed"]) == (1, 0)
    clock.advance(440)
    assert await stats(api) == {"free": 0, "claimed": 0, "total": 0}
