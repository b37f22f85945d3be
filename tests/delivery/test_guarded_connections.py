"""The guard end to end. Every name leads to the test's own loopback server."""

import pytest

from tests.support import calls
from tests.support.calls import CHECKER_QUEUE, ok, refused
from tests.support.receiver import delivery_of, graded, notify
from tests.support.resolver import StubResolver


@pytest.fixture
def named_url(receiver, monkeypatch):
    StubResolver(monkeypatch)
    return f"http://lms.invalid:{receiver.port}/hook"


@pytest.fixture
def with_auth(make_api):
    async def make(*allowed):
        auth = {"auth": ["proxy"], "trusted_proxies": ["127.0.0.1"]}
        api = await make_api(auth | {"delivery.allow": list(allowed)})
        api.headers["X-Roles"] = "member"
        return api

    return make


async def test_with_auth_a_loopback_url_is_refused_at_once(with_auth, receiver):
    api = await with_auth()
    body = {"type": "essay", "payload": 1, "callback": receiver.url}
    for reply in (
        await api.post(f"{CHECKER_QUEUE}/submission", json=body),
        await api.post(f"{CHECKER_QUEUE}/subscription", json={"endpoint": receiver.url}),
    ):
        assert refused(reply, 400, "delivery.allow")["code"] == "destination_refused"
    assert await calls.length(api) == 0


async def test_a_name_is_judged_by_the_address_it_leads_to(with_auth, receiver, named_url, clock):
    api = await with_auth()
    submission = await graded(api, callback=named_url)
    assert "delivery.allow" in (await delivery_of(api, submission))["error"]
    ok(await api.post(f"{CHECKER_QUEUE}/subscription", json={"endpoint": named_url}), 201)
    await notify(api)
    assert receiver.received == []

    allowing = await with_auth("127.0.0.1")
    clock.advance(2)
    assert (await delivery_of(allowing, submission))["state"] == "delivered"
    assert receiver.received[0].headers["host"] == f"lms.invalid:{receiver.port}"
