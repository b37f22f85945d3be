import json
import math

import msgpack
import pytest

from tests.support.calls import MSGPACK, QUEUE, claim, ok, post, queue_names, refused, stats
from tests.support.stores import sqlite_only

pytestmark = pytest.mark.slow  # Each of the many cases builds an application.

MESSAGES = f"{QUEUE}/messages"
BAD_TIMES = [
    *(
        pytest.param(lambda d: json.dumps(d).encode(), {}, value, id=f"json {value!r:.12}")
        for value in (True, False, 10**40, 10**400, -1, 0, 90.5, "90", [90], {})
    ),
    *(
        pytest.param(msgpack.packb, MSGPACK, value, id=f"msgpack {value!r:.12}")
        for value in (True, 2**64 - 1, math.nan, math.inf, b"90", msgpack.Timestamp(90))
    ),
]


@pytest.mark.parametrize(("encode", "headers", "value"), BAD_TIMES)
@sqlite_only
async def test_one_bad_ttl_refuses_the_whole_batch(api, encode, headers, value):
    batch = encode({"messages": [{"body": 1}, {"body": 2, "ttl": value}]})
    reply = await api.post(MESSAGES, content=batch, headers=headers)
    refused(reply, 400, "messages[1].ttl", 60, 1_209_600)
    assert await queue_names(api) == []


@pytest.mark.parametrize(("encode", "headers", "value"), BAD_TIMES)
@sqlite_only
async def test_bad_terms_neither_make_nor_renew_a_claim(api, encode, headers, value):
    await post(api, "held", "free")
    url, _ = await claim(api, 1, ttl=100)
    for field in ("ttl", "grace"):
        options = {"content": encode({field: value}), "headers": headers}
        refused(await api.post(f"{QUEUE}/claims", **options), 400, field, 60, 43_200)
        refused(await api.patch(url, **options), 400, field, 60, 43_200)
    assert (await stats(api))["free"] == 1
    assert ok(await api.get(url))["ttl"] == 100


@pytest.mark.parametrize(
    ("body", "named"),
    [
        (b"", "messages"),
        (b"{}", "messages"),
        (b'{"messages": []}', "messages"),
        (b'{"messages": null}', "messages"),
        (b'{"messages": {"body": 1}}', "messages"),
        (b'{"messages": [{"body": 1}, "text"]}', "messages[1]"),
        (b'{"messages": [{"ttl": 60}]}', "messages[0].body"),
        (b'{"messages": [{"body": [NaN]}]}', "messages[0].body[0]"),
        (b'{"messages": [{"body": 1, "ttl": 1e999}]}', "messages[0].ttl"),
        (b'{"messages": [{"body": "\\ud800"}]}', "messages[0].body"),
        (b'{"messages": 1, "messages": [{"body": 1}]}', "messages"),
    ],
)
@sqlite_only
async def test_a_misshapen_batch_names_the_place(api, body, named):
    refused(await api.post(MESSAGES, content=body), 400, named)
    assert await queue_names(api) == []


@pytest.mark.parametrize(
    "batch",
    [
        {"messages": [{"body": msgpack.ExtType(5, b"x")}]},
        {"messages": [{"body": {(1, 2): 3}}]},
        {"messages": [{"body": {None: 3}}]},
        {"messages": [{"body": msgpack.Timestamp(2**62)}]},
        {"messages": [{"body": 1, 7: 7}]},
        {b"messages": [{"body": 1}]},
    ],
)
@sqlite_only
async def test_messagepack_that_a_json_reader_could_not_be_given_is_refused(api, batch):
    refused(await api.post(MESSAGES, content=msgpack.packb(batch), headers=MSGPACK), 400)
    assert await queue_names(api) == []


@pytest.mark.parametrize(
    ("method", "path", "name"),
    [
        ("GET", "/v1.1/queues", "limit"),
        ("GET", "/v1.1/queues", "detailed"),
        ("GET", MESSAGES, "limit"),
        ("GET", MESSAGES, "echo"),
        ("GET", MESSAGES, "include_claimed"),
        ("DELETE", MESSAGES, "pop"),
        ("POST", f"{QUEUE}/claims", "limit"),
        ("POST", f"{QUEUE}/claims", "wait"),
    ],
)
@sqlite_only
async def test_a_bad_query_parameter_is_named(api, method, path, name):
    await post(api, 1)
    for value in ("-1", "junk", "nan", "9" * 41, "9" * 5000, "%00", "%FF", "٣"):
        refused(await api.request(method, f"{path}?{name}={value}"), 400, name)
    assert (await stats(api))["free"] == 1


@pytest.mark.parametrize("marker", ["junk", "-1", "f" * 16, "%00"])
async def test_a_made_up_message_marker_is_refused(api, marker):
    refused(await api.get(f"{MESSAGES}?marker={marker}"), 400, "marker")
