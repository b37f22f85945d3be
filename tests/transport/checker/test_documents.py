"""How submissions travel: their representation and their media types."""

import codecs

import pytest

from tests.support.calls import CHECKER_QUEUE, lease, leased, length, ok, read, refused, submit
from tests.support.stores import sqlite_only

SUBMIT = f"{CHECKER_QUEUE}/submission"
VENDOR = "application/vnd.edx.xqueue+json"
BODY = b'{"type": "essay", "payload": 1}'


async def test_submitting_answers_with_the_submission_and_its_location(api, clock):
    reply = await api.post(SUBMIT, json={"type": "EsSay", "payload": {"text": "Once"}})
    submission = ok(reply, 201)
    expected = {
        "type": "essay",
        "url": f"http://localhost/checker/v1/submission/{submission['id']}",
        "state": "PENDING",
        "enqueued": clock.now,
        "enqueue": clock.now,
        "payload": {"text": "Once"},
    }
    assert reply.headers["Location"] == expected["url"]
    clock.advance(5)
    for document in (submission, await read(api, submission)):
        assert {key: document[key] for key in expected} == expected
        assert document.keys().isdisjoint({"expires", "result", "reason", "lease"})


async def test_the_lease_token_is_only_in_the_lease_reply(api):
    submission = await leased(api)
    assert submission["lease"] not in (await api.get(submission["url"])).text


async def test_payload_and_result_come_back_byte_for_byte(api):
    exact = b'{"a.b": {"$c": "\\u0000"},  "n": %d, "f": 1.10}' % 10**40
    await api.post(SUBMIT, content=b'{"type": "essay", "payload": %s}' % exact)
    reply = await api.post(f"{CHECKER_QUEUE}/lease")
    assert b'"payload":' + exact in reply.content
    url = reply.headers["Location"]
    ok(await api.patch(url, content=b'{"state": "SUCCESS", "result": %s}' % exact), 204)
    assert b'"result":' + exact in (await api.get(url)).content


async def test_text_fields_may_hold_anything(api):
    odd = "a\0'\"$.\n🐢"
    submission = await submit(api, type=odd, owner=odd, supersede_key=odd, requires={odd: odd})
    (found,) = await lease(api, checker=odd, capabilities={odd: odd})
    assert (found["id"], found["type"], found["owner"]) == (submission["id"], odd, odd)


@pytest.mark.parametrize(
    "media", [None, VENDOR, "application/json", "Application/JSON; charset=utf-8"]
)
@sqlite_only
async def test_a_body_may_have_the_vendor_type_plain_json_or_none(api, media):
    reply = await api.post(SUBMIT, content=BODY, headers={"Content-Type": media} if media else {})
    ok(reply, 201)
    assert reply.headers["Content-Type"] == "application/json"


@pytest.mark.parametrize("media", ["text/plain", "application/x-msgpack"])
@sqlite_only
async def test_other_media_types_are_refused_unless_there_is_no_body(api, media):
    headers = {"Content-Type": media}
    refused(await api.post(SUBMIT, content=BODY, headers=headers), 415, "Content-Type", VENDOR)
    assert await length(api) == 0
    ok(await api.post(f"{CHECKER_QUEUE}/lease", headers=headers), 204)


@pytest.mark.parametrize(
    ("accept", "media"),
    [
        (VENDOR, VENDOR),
        (f"application/json;q=0.1, {VENDOR}", VENDOR),
        ("*/*", "application/json"),
        ("application/*", "application/json"),
        ("text/html", "application/json"),
    ],
)
@sqlite_only
async def test_the_reply_has_the_vendor_type_only_when_asked(api, accept, media):
    reply = await api.get(CHECKER_QUEUE, headers={"Accept": accept})
    assert (reply.status_code, reply.headers["Content-Type"]) == (200, media)


@sqlite_only
async def test_a_byte_order_mark_is_accepted(api):
    assert ok(await api.post(SUBMIT, content=codecs.BOM_UTF8 + BODY), 201)["payload"] == 1
