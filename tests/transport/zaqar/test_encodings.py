import codecs

import msgpack
import pytest

from tests.support.calls import (
    JSON,
    MSGPACK,
    QUEUE,
    WANTS_MSGPACK,
    bodies,
    listed,
    ok,
    post,
    refused,
)
from tests.support.stores import sqlite_only

MESSAGES = f"{QUEUE}/messages"
DOCUMENT = {"text": "żółw 🐢\0", "n": [0, -(2**63), 2**64 - 1, 1.5], "a.b": {"$c": None}, "t": True}


async def post_packed(api, body):
    batch = msgpack.packb({"messages": [{"body": body, "ttl": 90}]})
    return ok(await api.post(MESSAGES, content=batch, headers=MSGPACK), 201)["resources"][0]


@pytest.mark.parametrize(
    "body",
    [
        b'{"a.b": 1, "$where": {"$gt": ""}, "_id": 2, "": 3}',
        b'{"nul\\u0000": "a\\u0000b"}',
        b"%d" % 10**40,
        b"[1.10, 1E+2, -0, 0.1234567890123456789012345]",
        b'{ "z" : 1,\n\t"a" : 2, "z": 3 }',
        '"é \\u00e9 🐢 \\ud83d\\udc22 \\/"'.encode(),
        b"null",
    ],
)
async def test_a_json_body_comes_back_byte_for_byte_on_every_route(api, body):
    posted = await api.post(MESSAGES, content=b'{"messages":[{"body":%s}]}' % body, headers=JSON)
    replies = [
        await api.get(ok(posted, 201)["resources"][0]),
        await api.get(posted.headers["Location"]),
        await api.get(f"{MESSAGES}?echo=true"),
        claimed := await api.post(f"{QUEUE}/claims"),
        await api.get(claimed.headers["Location"]),
    ]
    await api.delete(claimed.headers["Location"])
    replies.append(await api.delete(f"{MESSAGES}?pop=1"))
    for reply in replies:
        assert b'"body":' + body in reply.content


async def test_a_messagepack_body_comes_back_byte_for_byte(api):
    # A wider integer than needed, a 32-bit float and binary: a re-encoder would change them.
    body = b"\x93\xcd\x00\x01\xca\x3f\xc0\x00\x00\xc4\x02\x00\xff"
    batch = b"\x81\xa8messages\x91\x81\xa4body" + body
    (href,) = ok(await api.post(MESSAGES, content=batch, headers=MSGPACK), 201)["resources"]
    assert body in (await api.get(href, headers=WANTS_MSGPACK)).content


@pytest.mark.parametrize("accept", [{}, WANTS_MSGPACK], ids=["json", "msgpack"])
async def test_either_encoding_reads_what_both_posted(api, accept):
    await post(api, DOCUMENT)
    await post_packed(api, DOCUMENT)
    api.headers.update(accept)
    assert bodies(await listed(api)) == [DOCUMENT, DOCUMENT]


async def test_binary_reads_as_base64_in_json(api):
    href = await post_packed(api, {"blob": b"\x00\xff\xfe"})
    assert ok(await api.get(href))["body"] == {"blob": "AP/+"}


async def test_a_huge_integer_reads_as_its_digits_in_messagepack(api):
    (href,) = await post(api, [10**40])
    assert ok(await api.get(href, headers=WANTS_MSGPACK))["body"] == [str(10**40)]


async def test_metadata_and_claim_terms_can_be_messagepack(api):
    ok(await api.put(QUEUE, content=msgpack.packb(DOCUMENT), headers=MSGPACK), 201)
    assert ok(await api.get(QUEUE)) == DOCUMENT
    await post(api, 1)
    api.headers.update(MSGPACK | WANTS_MSGPACK)
    assert ok(await api.get("/v1.1/queues?detailed=true"))["queues"][0]["metadata"] == DOCUMENT
    claimed = await api.post(f"{QUEUE}/claims", content=msgpack.packb({"ttl": 77}))
    assert ok(await api.get(claimed.headers["Location"]))["ttl"] == 77


@pytest.mark.parametrize(
    ("accept", "media"),
    [
        ("*/*", "application/json"),
        ("application/x-msgpack", "application/x-msgpack"),
        ("application/json;q=0.5, application/x-msgpack", "application/x-msgpack"),
        ("application/json, application/x-msgpack;q=0.5", "application/json"),
        ("text/html", "application/json"),
        ("not a media type", "application/json"),
        ("application/json;q=much", "application/json"),
    ],
)
@sqlite_only
async def test_accept_chooses_the_encoding_and_json_is_the_fallback(api, accept, media):
    reply = await api.get(QUEUE, headers={"Accept": accept})
    assert (ok(reply), reply.headers["Content-Type"]) == ({}, media)


@pytest.mark.parametrize(
    "media", [None, "application/json; charset=UTF-8", "application/x-www-form-urlencoded"]
)
@sqlite_only
async def test_a_body_is_json_unless_it_says_messagepack(api, media):
    headers = {"Content-Type": media} if media else {}
    ok(await api.put(QUEUE, content=b'{"a": 1}', headers=headers), 201)
    assert ok(await api.get(QUEUE)) == {"a": 1}


async def test_a_byte_order_mark_is_accepted_and_not_stored(api):
    ok(await api.put(QUEUE, content=codecs.BOM_UTF8 + b'{"a": 1}\r\n', headers=JSON), 201)
    assert (await api.get(QUEUE)).content == b'{"a": 1}'
    batch = codecs.BOM_UTF8 + b'{"messages": [{"body": "x"}]}'
    ok(await api.post(MESSAGES, content=batch, headers=JSON), 201)
    assert bodies(await listed(api)) == ["x"]


@sqlite_only
async def test_errors_are_json_even_for_a_messagepack_client(api):
    refused(await api.get(f"{MESSAGES}/junk", headers=WANTS_MSGPACK), 404)
