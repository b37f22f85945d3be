"""What python-zaqarclient and tempest rely on, where the specification says otherwise."""

import uuid

import pytest

from tests.support.calls import QUEUE, bodies, claim, listed, ok, post, refused, stats

MESSAGES = f"{QUEUE}/messages"
KNOWN_KEYS = {"id", "href", "ttl", "age", "body", "claim_id", "claim_count", "checksum"}


@pytest.fixture
async def documents(api):
    """One reply of each kind that holds messages or links."""
    posted = await api.post(MESSAGES, json={"messages": [{"body": n} for n in range(3)]})
    replies = [
        posted,
        claimed := await api.post(f"{QUEUE}/claims?limit=1"),
        await api.get(claimed.headers["Location"]),
        await api.get(posted.headers["Location"]),
        await api.get(posted.json()["resources"][0]),
        await api.get(f"{MESSAGES}?echo=true&include_claimed=true"),
        await api.delete(f"{MESSAGES}?pop=1"),
        await api.get(f"{QUEUE}/stats"),
        await api.get("/v1.1/queues"),
    ]
    return [reply.raise_for_status().json() for reply in replies]


def objects_with(key, value):
    if isinstance(value, dict):
        return [value] * (key in value) + objects_with(key, list(value.values()))
    return [o for item in value for o in objects_with(key, item)] if isinstance(value, list) else []


async def test_an_empty_claim_is_204_with_no_body(api):
    await api.put(QUEUE)
    assert ok(await api.post(f"{QUEUE}/claims", json={}), 204) is None


async def test_every_href_is_a_path_from_the_root(documents):
    hrefs = [found["href"] for found in objects_with("href", documents)]
    assert {href[:12] for href in hrefs + documents[0]["resources"]} == {"/v1.1/queues"}


async def test_messages_have_only_keys_that_clients_know(documents):
    messages = objects_with("body", documents)
    assert len(messages) == 10
    for message in messages:
        assert {"id", "href", "ttl", "age", "body"} <= message.keys() <= KNOWN_KEYS


@pytest.mark.parametrize(("path", "key"), [("/v1.1/queues", "queues"), (MESSAGES, "messages")])
async def test_an_empty_page_has_no_link_and_any_other_has_one(api, path, key):
    assert ok(await api.get(f"{path}?echo=true")) == {key: [], "links": []}
    await post(api, 1)
    assert [link["rel"] for link in ok(await api.get(f"{path}?echo=true"))["links"]] == ["next"]


async def test_only_a_claimed_href_has_an_equals_sign_and_the_claim_id_follows_it(api):
    await post(api, "held", "free")
    url, _ = await claim(api, 1)
    held, free = await listed(api, include_claimed="true")
    assert held["href"].endswith(f"?claim_id={url.rpartition('/')[2]}")
    assert "=" not in free["href"]


@pytest.mark.parametrize(
    "spell", [lambda u: u.hex, lambda u: str(u).upper()], ids=["bare", "upper"]
)
async def test_any_spelling_of_a_client_id_is_the_same_client(api, spell):
    await post(api, "mine")
    api.headers["Client-ID"] = spell(uuid.UUID(api.headers["Client-ID"]))
    assert await listed(api, echo="false") == []


@pytest.mark.parametrize("form", ["ids={},{}", "ids={}&ids={}", "ids={}%2C{}"])
async def test_ids_may_be_joined_or_repeated(api, form):
    await post(api, "a", "b", "c")
    url = f"{MESSAGES}?" + form.format(*(message["id"] for message in await listed(api)))
    assert bodies(ok(await api.get(url))["messages"]) == ["a", "b"]
    ok(await api.delete(url), 204)
    refused(await api.get(url), 404)
    assert bodies(await listed(api)) == ["c"]


async def test_booleans_may_be_capitalised(api):
    await post(api, "mine")
    assert bodies(await listed(api, echo="True")) == ["mine"]
    assert await listed(api, echo="False") == []


async def test_unknown_query_parameters_are_ignored(api):
    await post(api, "x")
    assert bodies(ok(await api.post(f"{QUEUE}/claims?ttl=junk"), 201)["messages"]) == ["x"]


@pytest.mark.parametrize(
    ("body", "headers"),
    [("x" * 262_144, {}), ("x", {"Content-Encoding": "br"})],
    ids=["not 413", "not 415"],
)
async def test_a_refusal_uses_a_status_that_clients_take_for_one(api, body, headers):
    refused(await api.post(MESSAGES, json={"messages": [{"body": body}]}, headers=headers), 400)
    assert (await stats(api))["total"] == 0
