from tests.support.accounts import ACCOUNTS, signed_in
from tests.support.calls import ok, refused
from tests.support.v2 import QUEUE, QUEUES


def names(page):
    return [queue["name"] for queue in page["queues"]]


async def test_filters_choose_by_name_and_metadata_and_last_across_pages(api):
    for name, metadata in {
        "a.lab": {"term": 1, "open": True},
        "b.exam": {"term": "1"},
        "c.lab": {"term": 2},
        "d.lab": {"term": 1, "open": False},
    }.items():
        ok(await api.put(f"{QUEUES}/{name}", json=metadata), 201)
    for query, expected in {
        "name=exam": ["b.exam"],
        "term=1": ["a.lab", "b.exam", "d.lab"],
        "term=1&open=true": ["a.lab"],
        "missing=1": [],
    }.items():
        assert names(ok(await api.get(f"{QUEUES}?{query}"))) == expected

    pages = [ok(await api.get(f"{QUEUES}?name=lab&term=1&limit=1&with_count=true"))]
    while pages[-1]["links"]:
        pages.append(ok(await api.get(pages[-1]["links"][0]["href"])))
    assert [names(page) for page in pages] == [["a.lab"], ["d.lab"], []]
    assert {page["count"] for page in pages} == {4}
    assert "count" not in ok(await api.get(QUEUES))


async def test_the_count_covers_only_what_the_caller_may_use(make_api):
    api = await make_api(ACCOUNTS)
    owner, confined = await signed_in(api), await signed_in(api, queues=["jobs"])
    for name in ("jobs", "exams"):
        ok(await owner.put(f"{QUEUES}/{name}"), 201)
    callers = (owner, confined, await signed_in(api, project="other"))
    assert [ok(await c.get(f"{QUEUES}?with_count=True"))["count"] for c in callers] == [2, 1, 0]


async def test_head_says_whether_a_queue_exists(api):
    assert (await api.head(QUEUE)).status_code == 404
    ok(await api.put(QUEUE), 201)
    ok(await api.head(QUEUE), 204)
    refused(await api.put(f"{QUEUES}/a b"), 400, "dots")
