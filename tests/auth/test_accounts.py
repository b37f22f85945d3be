import pytest

from checkerq.auth.accounts import CACHED_FOR
from tests.support.accounts import ACCOUNTS, PASSWORD, add, signed_in, status
from tests.support.calls import ok, refused

PATH = "/admin/v1/account"
LMS = {"name": "lms", "project": "course", "roles": ["producer"]}


@pytest.fixture(params=["sqlite", "mongodb"])
def any_store(request, store_uri):
    return request.getfixturevalue("new_database")() if request.param == "mongodb" else store_uri


@pytest.fixture
async def admin(api):
    return await signed_in(api, "admin")


async def test_a_key_is_shown_once_and_never_listed(api, admin, clock):
    reply = await admin.post(PATH, json={**LMS, "queues": ["a*"], "password": PASSWORD})
    made = ok(reply, 201)
    assert reply.headers["Cache-Control"] == "no-store"
    assert await status(api, {"X-Auth-Token": made.pop("key")}) == 200
    assert made == {**LMS, "queues": ["a*"], "password": True, "created": clock()}
    assert ok(await admin.get(PATH, params={"marker": "l"})) == {"accounts": [made]}


async def test_a_taken_name_keeps_its_account(api, admin):
    key = await add(api, "lms")
    refused(await admin.post(PATH, json=LMS), 409, "exists")
    assert await status(api, auth=("lms", key)) == 200


async def test_bad_accounts_are_refused(admin):
    for change, word in [
        ({"name": "a:b"}, "name"),
        ({"project": " course"}, "project"),
        ({"roles": []}, "roles"),
        ({"roles": ["anyone"]}, "roles"),
        ({"roles": ["admin"], "queues": ["a"]}, "confined"),
        ({"queues": ["a//*"]}, "No queue"),
        ({"password": "short"}, "password"),
        ({"password": ""}, "password"),
    ]:
        refused(await admin.post(PATH, json=LMS | change), 400, word)


async def test_a_missing_account_cannot_be_rotated_or_removed(admin):
    refused(await admin.post(f"{PATH}/who/rotate"), 404, "who")
    refused(await admin.delete(f"{PATH}/who"), 404, "who")


async def test_rotating_can_set_a_new_password(api, admin):
    await add(api, "lms", password=PASSWORD)
    key = ok(await admin.post(f"{PATH}/lms/rotate", json={"password": "a new one"}))["key"]
    found = [await status(api, auth=("lms", secret)) for secret in (key, "a new one", PASSWORD)]
    assert found == [200, 200, 401]


@pytest.mark.parametrize(("method", "suffix"), [("POST", "/rotate"), ("DELETE", "")])
async def test_old_secrets_stop_here_at_once_and_elsewhere_within_seconds(
    make_api, any_store, clock, method, suffix
):
    here, there = [await make_api({**ACCOUNTS, "store": any_store}) for _ in range(2)]
    admin, key = await signed_in(here, "admin"), await add(here, "lms", password=PASSWORD)

    async def answers(api):
        logins = [await status(api, auth=("lms", secret)) for secret in (key, PASSWORD)]
        return {*logins, await status(api, {"X-Auth-Token": key})}

    assert await answers(here) == await answers(there) == {200}
    assert (await admin.request(method, f"{PATH}/lms{suffix}")).is_success
    assert await answers(here) == {401}
    clock.advance(CACHED_FOR)
    assert await answers(there) == {401}
