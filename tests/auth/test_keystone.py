"""The real keystonemiddleware, against a small identity server."""

import asyncio
import logging
import tomllib
from datetime import UTC, datetime

import pytest

from checkerq.errors import BadSetting
from tests.support import calls, v2
from tests.support.accounts import add, caller, status
from tests.support.calls import ok, refused
from tests.support.manual import example

# Raised by WebOb as it is imported.
pytestmark = pytest.mark.filterwarnings("ignore:'cgi' is deprecated:DeprecationWarning")


@pytest.fixture
def settings(identity):
    return identity.settings


@pytest.fixture
async def api(make_api, settings):
    return await make_api(settings)


def token(text):
    return {"X-Auth-Token": text}


async def test_the_project_comes_from_the_token_whatever_the_headers_say(api, identity):
    course = caller(api, token(identity.issue("member")))
    forged = {"X-Project-Id": "course", "X-Roles": "admin", "X-Identity-Status": "Confirmed"}
    other = caller(api, token(identity.issue("member", project="other")) | forged)
    await calls.post(course, 1)
    assert (await calls.queue_names(course), await calls.queue_names(other)) == (["jobs"], [])
    refused(await other.get("/v1.1/pools"), 403)
    assert await status(api, forged) == 401


async def test_roles_come_from_the_token(api, identity):
    for role, expected in {"Member": 201, "_member_": 204, "reader": 403, "other": 403}.items():
        reply = await caller(api, token(identity.issue(role))).put(calls.QUEUE)
        assert reply.status_code == expected, role


async def test_the_manuals_roles_admit_heat_and_aodh(api, make_api, settings, identity):
    roles = tomllib.loads(example("compatibility", "heat_stack_user", "toml"))["keystone"]["roles"]
    mapped = await make_api(settings | {f"keystone.roles.{k}": v for k, v in roles.items()})
    for role in ("heat_stack_user", "service"):
        headers = token(identity.issue(role, project=role))
        refused(await caller(api, headers).put(v2.QUEUE), 403)
        client = caller(mapped, headers)
        ok(await client.put(v2.QUEUE), 201)
        ok(await client.post(f"{v2.QUEUE}/share", json={"methods": ["GET", "DELETE"]}))
        await v2.post(client, "signal")
        await v2.subscribe(client, "mailto:ops@example.org", ttl=3600)
        popped = ok(await client.delete(f"{v2.QUEUE}/messages?pop=1"))["messages"]
        assert calls.bodies(popped) == ["signal"]
        ok(await client.delete(v2.QUEUE), 204)
        refused(await client.get("/v2/pools"), 403)
    assert await status(mapped, token(identity.issue("other"))) == 403


async def test_a_mapped_role_obeys_the_rules_of_the_role_itself(make_api, settings, identity):
    mapping = {"keystone.roles.admin": "Operator", "keystone.roles.reader": "*"}
    api = await make_api(settings | mapping | {"keystone.admin_project_id": "ops"})
    for project, expected in {"ops": 200, "course": 403}.items():
        headers = token(identity.issue("operator", project=project))
        assert await status(api, headers, "/v1.1/pools") == expected
    anyone = caller(api, token(identity.issue("other")))
    assert await calls.queue_names(anyone) == []
    refused(await anyone.put(calls.QUEUE), 403)
    with pytest.raises(BadSetting, match="everyone is an admin"):
        await make_api(settings | {"keystone.roles.admin": "*"})


@pytest.mark.slow
@pytest.mark.parametrize("store_uri", ["sqlite"], indirect=True)
async def test_a_slow_keystone_is_waited_for_as_long_as_the_setting_says(
    make_api, settings, identity, caplog
):
    nodes = [await make_api(settings | {"keystone.timeout": seconds}) for seconds in (1, 100)]
    identity.delay, headers = 4.2, token(identity.issue("member"))
    assert await asyncio.gather(*(status(node, headers) for node in nodes)) == [503, 200]
    assert "Keystone cannot judge" in caplog.text


async def test_admin_can_be_kept_to_one_project(make_api, settings, identity):
    api = await make_api(settings | {"keystone.admin_project_id": "ops"})
    operator, tenant = (token(identity.issue("admin", project=p)) for p in ("ops", "course"))
    assert await status(api, operator, "/v1.1/pools") == 200
    assert await status(api, tenant, "/v1.1/pools") == 403
    assert await status(api, tenant) == 200


async def test_invalid_expired_and_unscoped_tokens_are_401(api, identity):
    expired = identity.issue("admin", expires_at="2001-01-01T00:00:00.000000Z")
    for text in ("unknown", expired, identity.issue(project=None), b"\xff", ""):
        reply = await api.get("/v1.1/queues", headers=token(text))
        refused(reply, 401)
        assert reply.headers["WWW-Authenticate"] == f'Keystone uri="{identity.url}"'


async def test_a_revoked_token_works_until_its_verdict_is_forgotten(api, identity, clock):
    text = identity.issue("member")
    assert await status(api, token(text)) == 200
    del identity.tokens[text]
    assert await status(api, token(text)) == 200
    clock.advance(60)
    assert await status(api, token(text)) == 401


async def test_a_remembered_token_still_expires(api, identity, clock):
    clock.now = datetime(2999, 1, 1, tzinfo=UTC).timestamp() - 1
    headers = token(identity.issue("member"))
    assert await status(api, headers) == 200
    clock.advance(1)
    assert await status(api, headers) == 401


async def test_access_rules_hold_for_a_remembered_token(api, identity):
    rules = [{"service": "messaging", "method": "GET", "path": "/v1.1/queues"}]
    limited = {"id": "c", "name": "c", "restricted": True, "access_rules": rules}
    client = caller(api, token(identity.issue("member", application_credential=limited)))
    assert await calls.queue_names(client) == []
    refused(await client.delete(calls.QUEUE), 401)


@pytest.mark.parametrize("failure", ["stopped", 500, 429])
@pytest.mark.parametrize("was_up", [False, True])
async def test_keystone_being_down_is_503(api, identity, failure, was_up):
    if was_up:
        assert await status(api, token(identity.issue("member"))) == 200
    if failure == "stopped":
        identity.close()
    identity.failure = failure
    headers = token(identity.issue("member"))
    reply = await api.get("/v1.1/queues", headers=headers)
    refused(reply, 503, "Keystone")
    assert reply.headers["Retry-After"] == "1"
    if failure != "stopped":
        identity.failure = None
        assert await status(api, headers) == 200


async def test_a_wrong_service_password_is_503_and_is_not_logged(
    make_api, settings, identity, caplog
):
    caplog.set_level(logging.INFO)
    api = await make_api(settings | {"keystone.password": "mistyped"})
    text = identity.issue("member")
    assert await status(api, token(text)) == 503
    assert "Keystone cannot judge" in caplog.text
    assert "mistyped" not in caplog.text
    assert text not in caplog.text


async def test_accounts_work_beside_keystone_which_never_sees_their_keys(
    make_api, settings, identity
):
    api = await make_api(settings | {"auth": "accounts,keystone"})
    key, text = await add(api, "lms"), identity.issue("member")
    await calls.post(caller(api, token(key)), 1)
    assert await calls.queue_names(caller(api, token(text))) == ["jobs"]
    assert await status(api, token("cq_wrong")) == 401
    assert identity.asked == [text]
    identity.close()
    assert await status(api, auth=("lms", key)) == 200


async def test_accounts_are_refused_when_only_keystone_is_on(api):
    key = await add(api, "lms")
    assert await status(api, token(key)) == await status(api, auth=("lms", key)) == 401


async def test_bad_tokens_are_throttled_by_address(api, identity, clock, monkeypatch):
    monkeypatch.setattr("checkerq.auth.bad_tokens.FREE_FAILURES", 3)
    known, new = (token(identity.issue("member")) for _ in range(2))
    assert await status(api, known) == 200
    clock.advance(60)
    identity.asked.clear()
    assert [await status(api, token(f"bad-{n}")) for n in range(5)] == [401, 401, 401, 503, 503]
    reply = await api.get("/checker/v1/queue", headers=new)
    refused(reply, 429, "bad tokens")
    assert (reply.headers["Retry-After"], len(identity.asked)) == ("1", 3)
    assert await status(api, known) == await status(api, new, address="192.0.2.1") == 200
    clock.advance(1)
    assert await status(api, token(identity.issue("member"))) == 200


async def test_a_client_that_repeats_one_stale_token_holds_nobody_back(api, identity):
    assert {await status(api, token("stale")) for _ in range(40)} == {401}
    assert identity.asked == ["stale"]
    assert await status(api, token(identity.issue("member"))) == 200
