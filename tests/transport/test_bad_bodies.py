"""Bodies that no route can use, sent to every route that takes one."""

import pytest

from tests.support import calls
from tests.support.calls import CHECKER_QUEUE, JSON, MSGPACK, QUEUE, ok, refused
from tests.support.stores import sqlite_only

pytestmark = sqlite_only

pytestmark = pytest.mark.slow  # Each of the many cases builds an application.

DEEP = 100_000
BAD_JSON = {
    "cut short": (b'{"a": ', "JSON"),
    "trailing data": (b"{} {}", "JSON"),
    "a form": (b"a=1&b=2", "JSON"),
    "raw NUL": (b'{"a": "\0"}', "JSON"),
    "Latin-1": (b'{"a": "caf\xe9"}', "UTF-8"),
    "UTF-16": ("{}".encode("utf-16"), "UTF-8"),
    "NaN": (b'{"mark": NaN}', "mark"),
    "endless digits": (b'{"mark": %s}' % (b"9" * 5000), "4300"),
    "a list": (b"[]", "object"),
    "text": (b'"text"', "object"),
    "a number": (b"7", "object"),
    "null": (b"null", "object"),
    "deep lists": (b'{"a":' + b"[" * DEEP + b"]" * DEEP + b"}", "100 levels"),
    "deep objects": (b'{"":' * DEEP + b"1" + b"}" * DEEP, "100 levels"),
    "deep and unclosed": (b"[" * DEEP, "100 levels"),
    "deep under a repeated key": (b'{"a":' + b"[" * 300 + b"]" * 300 + b',"a":1}', "100 levels"),
}
BAD_MSGPACK = {
    "cut short": (b"\x81\xa1a", "MessagePack"),
    "trailing data": (b"\x80\x80", "MessagePack"),
    "reserved byte": (b"\xc1", "MessagePack"),
    "JSON": (b"{}", "MessagePack"),
    "not UTF-8": (b"\x81\xa1a\xa1\xff", "MessagePack"),
    "a false length": (b"\x81\xa1a\xdd\xff\xff\xff\xff", "MessagePack"),
    "a list": (b"\x90", "object"),
    "nil": (b"\xc0", "object"),
    "binary": (b"\xc4\x01a", "object"),
    "deep": (b"\x81\xa1a" + b"\x91" * DEEP + b"\x01", "100 levels"),
    "deep under a repeated key": (b"\x82\xa1a" + b"\x91" * 300 + b"\x01\xa1a\x01", "repeats"),
}


@pytest.fixture
async def api(make_api):
    """Its size limits leave room for the deep bodies, so that it is depth that refuses them."""
    return await make_api({"limits.max_metadata_bytes": 1 << 20, "limits.max_post_bytes": 1 << 20})


@pytest.fixture
async def routes(api):
    await calls.post(api, "held")
    claim, _ = await calls.claim(api)
    submission = await calls.leased(api)
    await calls.post(api, "free")
    return {
        "zaqar": [
            ("PUT", QUEUE),
            ("PUT", "/v1.1/queues/new"),
            ("POST", "/v1.1/queues/new/messages"),
            ("POST", f"{QUEUE}/claims"),
            ("PATCH", claim),
        ],
        "checker": [
            ("POST", "/checker/v1/queue/new/submission"),
            ("POST", f"{CHECKER_QUEUE}/lease"),
            ("PATCH", submission["url"]),
            ("PUT", submission["url"]),
        ],
    }


async def everything(api):
    queues = ok(await api.get("/v1.1/queues?detailed=true"))
    return queues, await calls.listed(api, include_claimed="true")


@pytest.mark.parametrize(("body", "cause"), BAD_JSON.values(), ids=BAD_JSON)
async def test_bad_json_is_explained_and_changes_nothing(api, routes, body, cause):
    before = await everything(api)
    for method, url in routes["zaqar"] + routes["checker"]:
        refused(await api.request(method, url, content=body, headers=JSON), 400, cause)
    assert await everything(api) == before


@pytest.mark.parametrize(("body", "cause"), BAD_MSGPACK.values(), ids=BAD_MSGPACK)
async def test_bad_messagepack_is_explained_and_changes_nothing(api, routes, body, cause):
    before = await everything(api)
    for method, url in routes["zaqar"]:
        refused(await api.request(method, url, content=body, headers=MSGPACK), 400, cause)
    assert await everything(api) == before
