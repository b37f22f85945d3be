import pytest

from tests.support.accounts import ACCOUNTS, signed_in
from tests.support.calls import DAY, ok, refused
from tests.support.v2 import QUEUE, bearer, claim, contents, post

MESSAGES, SHARE = f"{QUEUE}/messages", f"{QUEUE}/share"


@pytest.fixture
async def api(make_api):
    return await make_api(ACCOUNTS)


@pytest.fixture
async def owner(api):
    return await signed_in(api)


async def test_by_default_it_lists_messages_for_a_day(api, owner, clock):
    await post(owner, "shared", ttl=2 * DAY)
    guest = await bearer(api, owner)
    clock.advance(DAY - 1)
    assert await contents(guest) == ["shared"]
    refused(await guest.delete(f"{MESSAGES}?pop=1"), 404)
    clock.advance(1)
    refused(await guest.get(MESSAGES), 404, "expired")


async def test_it_covers_exactly_its_paths(api, owner):
    guest = await bearer(api, owner, paths=["messages", "claims"], methods=["GET", "POST"])
    (message,) = await post(guest, 1)
    url, _ = await claim(guest)
    others = ["/v2/queues/jobs2/messages", "/v2/queues/jobs%2Fmessages", f"{QUEUE}/subscriptions"]
    for path in (message, url, QUEUE, "/v2/queues", "/v2/pools", *others):
        refused(await guest.get(path), 404, "signed URL")
    refused(await guest.post(SHARE), 404, "signed URL")
    refused(await guest.get("/v1.1/queues/jobs/messages"), 401)


async def test_changing_any_term_or_the_signing_key_voids_it(api, owner):
    guest = await bearer(api, owner)
    for name, value in {
        "X-Project-Id": "other",
        "URL-Signature": "0" * 64,
        "URL-Expires": "2099-01-01T00:00:00",
        "URL-Methods": "GET,POST",
        "URL-Paths": f"{MESSAGES},{QUEUE}",
    }.items():
        refused(await guest.get(MESSAGES, headers={name: value}), 404)
    refused(await guest.get(MESSAGES, headers={"X-Project-Id": "x" * 257}), 400, "X-Project-Id")
    ok(await guest.get(MESSAGES))
    ok(await owner.post("/checker/v1/project/signing-key"))
    refused(await guest.get(MESSAGES), 404)


async def test_the_terms_are_checked_and_the_end_is_given_in_utc(owner):
    for given, utc in {
        "2099-01-01T02:00:00+02:00": "2099-01-01T00:00:00",
        "9999-12-31T23:59:59.999999": "9999-12-31T23:59:59",
    }.items():
        assert ok(await owner.post(SHARE, json={"expires": given}))["expires"] == utc
    for name, value in [
        ("expires", "2001-01-01T00:00:00"),
        ("expires", "soon"),
        ("paths", [".*"]),
        ("methods", ["TRACE"]),
    ]:
        refused(await owner.post(SHARE, json={name: value}), 400, name)
