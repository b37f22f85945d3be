import gzip
import json

import pytest

from tests.support.calls import CHECKER_QUEUE, QUEUE, ok, post, queue_names, refused
from tests.support.stores import sqlite_only

pytestmark = sqlite_only

GZIP = {"Content-Encoding": "gzip"}
ZIPPED = gzip.compress(b'{"a": 1}', mtime=0)


@pytest.mark.parametrize("size", [2000, 200_000])
async def test_a_large_reply_is_gzipped_on_request(api, size):
    (href,) = await post(api, "x" * size)
    async with api.stream("GET", href, headers={"Accept-Encoding": "gzip"}) as reply:
        sent = b"".join([chunk async for chunk in reply.aiter_raw()])
    assert reply.headers["Content-Encoding"] == "gzip"
    assert int(reply.headers["Content-Length"]) == len(sent) < size
    assert json.loads(gzip.decompress(sent))["body"] == "x" * size


@pytest.mark.parametrize(
    ("offer", "coding"),
    [
        ("br, GZIP;q=0.5", "gzip"),
        ("*", "gzip"),
        ("", None),
        ("identity", None),
        ("gzip; q=0", None),
        ("*, gzip;q=0.0", None),
    ],
)
async def test_accept_encoding_decides_and_caches_are_told_so(api, offer, coding):
    reply = await api.get("/v1.1", headers={"Accept-Encoding": offer})
    assert reply.headers.get("Content-Encoding") == coding
    assert "Accept-Encoding" in reply.headers["Vary"]


async def test_both_protocols_take_a_gzipped_body(api):
    ok(await api.put(QUEUE, content=ZIPPED, headers=GZIP), 201)
    assert ok(await api.get(QUEUE)) == {"a": 1}
    body = gzip.compress(b'{"type": "essay", "payload": "text"}')
    submitted = await api.post(f"{CHECKER_QUEUE}/submission", content=body, headers=GZIP)
    assert ok(submitted, 201)["payload"] == "text"


async def test_the_size_limit_applies_to_the_unzipped_body(api):
    body = gzip.compress(b"{" + b" " * 5_000_000 + b"}")
    refused(await api.put(QUEUE, content=body, headers=GZIP), 400, 65_536)


@pytest.mark.parametrize(
    "body", [b'{"a": 1}', ZIPPED[:-4], ZIPPED + b"more"], ids=["plain", "cut", "trailing"]
)
async def test_a_broken_gzip_body_is_refused(api, body):
    refused(await api.put(QUEUE, content=body, headers=GZIP), 400, "gzip")
    assert await queue_names(api) == []


async def test_the_checker_api_refuses_other_codings_with_415(api):
    reply = await api.post(f"{CHECKER_QUEUE}/lease", json={}, headers={"Content-Encoding": "br"})
    refused(reply, 415, "Content-Encoding", "gzip")
