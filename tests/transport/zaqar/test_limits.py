"""Each limit, at its specified value and at a configured one."""

import pytest

from tests.support.calls import QUEUE, claim, listed, ok, post, queue_names, refused

pytestmark = pytest.mark.slow  # Each of the many cases builds an application.

MESSAGES = f"{QUEUE}/messages"


def padded(start, end, size):
    return start + b" " * (size - len(start + end)) + end


def post_with_ttl(api, n):
    return api.post(MESSAGES, json={"messages": [{"body": 1, "ttl": n}]})


def claim_with_ttl(api, n):
    return api.post(f"{QUEUE}/claims", json={"ttl": n})


def claim_with_grace(api, n):
    return api.post(f"{QUEUE}/claims", json={"grace": n})


async def renew_with_ttl(api, n):
    await post(api, 1)
    url, _ = await claim(api)
    return await api.patch(url, json={"ttl": n})


async def get_ids(api, n):
    (href,) = await post(api, 1)
    return await api.get(MESSAGES, params={"ids": [href.rpartition("/")[2], *range(n - 1)]})


def delete_ids(api, n):
    return api.delete(MESSAGES, params={"ids": list(range(n))})


def name_a_queue(api, n):
    return api.put(f"/v1.1/queues/{'q' * n}")


def put_bytes(api, n):
    return api.put(QUEUE, content=padded(b"{", b"}", n))


def post_bytes(api, n):
    return api.post(MESSAGES, content=padded(b'{"messages": [{"body": 1}]', b"}", n))


def nest(api, n):
    return api.put(QUEUE, content=b'{"a":' * n + b"1" + b"}" * n)


def post_many(api, n):
    return api.post(MESSAGES, json={"messages": [{"body": 1}] * n})


def list_queues(api, n):
    return api.get(f"/v1.1/queues?limit={n}")


def list_messages(api, n):
    return api.get(f"{MESSAGES}?limit={n}")


def claim_many(api, n):
    return api.post(f"{QUEUE}/claims?limit={n}")


def pop_many(api, n):
    return api.delete(f"{MESSAGES}?pop={n}")


async def wait_for(api, n):
    await post(api, 1)
    return await api.post(f"{QUEUE}/claims?wait={n}")


@pytest.mark.parametrize("configured", [False, True], ids=["default", "configured"])
@pytest.mark.parametrize(
    ("setting", "default", "other", "field", "request_with"),
    [
        ("max_queue_name_length", 64, 100, "queue_name", name_a_queue),
        ("max_metadata_bytes", 65_536, 300, "body", put_bytes),
        ("max_post_bytes", 262_144, 500_000, "body", post_bytes),
        ("max_nesting", 100, 250, "nested", nest),
        ("max_wait", 60, 5, "wait", wait_for),
        ("max_queues_per_page", 20, 3, "limit", list_queues),
        ("max_messages_per_page", 20, 50, "limit", list_messages),
        ("max_messages_per_page", 20, 50, "ids", delete_ids),
        ("max_messages_per_post", 20, 30, "messages", post_many),
        ("max_messages_per_post", 20, 30, "ids", get_ids),
        ("max_messages_per_claim", 20, 40, "limit", claim_many),
        ("max_messages_per_claim", 20, 40, "pop", pop_many),
        ("min_message_ttl", 60, 1, "ttl", post_with_ttl),
        ("max_message_ttl", 1_209_600, 4000, "ttl", post_with_ttl),
        ("min_claim_ttl", 60, 2, "ttl", claim_with_ttl),
        ("max_claim_ttl", 43_200, 400, "ttl", claim_with_ttl),
        ("min_claim_ttl", 60, 2, "ttl", renew_with_ttl),
        ("max_claim_ttl", 43_200, 400, "ttl", renew_with_ttl),
        ("min_claim_grace", 60, 0, "grace", claim_with_grace),
        ("max_claim_grace", 43_200, 90, "grace", claim_with_grace),
    ],
)
async def test_a_limit_admits_its_own_value_and_refuses_the_next(
    make_api, configured, setting, default, other, field, request_with
):
    api = await make_api({f"limits.{setting}": other} if configured else {})
    limit = other if configured else default
    beyond = limit + (1 if setting.startswith("max") else -1)
    refused(await request_with(api, beyond), 400, field, limit)
    assert (await request_with(api, limit)).is_success


async def test_the_default_times_are_configurable(make_api):
    api = await make_api(
        {
            "limits.default_message_ttl": 70,
            "limits.default_claim_ttl": 80,
            "limits.default_claim_grace": 90,
        }
    )
    (href,) = await post(api, 1)
    assert ok(await api.get(href))["ttl"] == 70
    url, _ = await claim(api)
    assert ok(await api.get(url))["ttl"] == 80
    assert ok(await api.get(href))["ttl"] == 80 + 90


async def test_a_grace_of_zero_is_not_taken_for_the_default(make_api):
    api = await make_api({"limits.min_claim_grace": 0})
    await post(api, 1, ttl=60)
    _, (held,) = await claim(api, ttl=100, grace=0)
    assert held["ttl"] == 100


@pytest.mark.parametrize(
    "settings",
    [
        ["default_page_size"],
        ["max_queues_per_page", "max_messages_per_page", "max_messages_per_claim"],
    ],
)
async def test_a_page_is_the_default_size_or_the_maximum_if_that_is_less(make_api, settings):
    api = await make_api({f"limits.{name}": 2 for name in settings})
    await post(api, 1, 2, 3)
    for name in "ab":
        await api.put(f"/v1.1/queues/{name}")
    assert len(await queue_names(api)) == 2
    assert len(await listed(api)) == 2
    assert len((await claim(api))[1]) == 2
