import pytest

from tests.support import calls
from tests.support.accounts import add, caller, status

PROXY = {"auth": "proxy", "trusted_proxies": "10.0.0.0/24"}
MEMBER = {"X-Project-Id": "course", "X-Roles": "staff, Member"}


@pytest.fixture
async def api(make_api):
    return await make_api(PROXY)


async def test_the_proxy_names_the_project(api):
    course = caller(api, MEMBER, "10.0.0.7")
    other = caller(api, MEMBER | {"X-Project-Id": "other"}, "::ffff:10.0.0.7")
    await calls.post(course, 1)
    assert (await calls.queue_names(course), await calls.queue_names(other)) == (["jobs"], [])


async def test_the_proxy_names_the_roles(api):
    for roles, expected in {"admin": 200, "member": 403, "anyone": 403, "": 403}.items():
        headers = MEMBER | {"X-Roles": roles}
        assert await status(api, headers, "/v1.1/pools", address="10.0.0.7") == expected


async def test_no_other_address_is_believed(api):
    for address in ("127.0.0.1", "10.0.1.7"):
        assert await status(api, MEMBER | {"X-Forwarded-For": "10.0.0.7"}, address=address) == 401


async def test_a_request_with_no_project_is_refused_even_with_an_accounts_key(api):
    headers = {"X-Roles": "admin", "X-Auth-Token": await add(api, "lms")}
    assert await status(api, headers, address="10.0.0.7") == 401


async def test_renamed_headers_replace_the_usual_ones(make_api):
    api = await make_api(PROXY | {"proxy.project_header": "Org", "proxy.roles_header": "Groups"})
    sent = [MEMBER, MEMBER | {"Org": "a"}, {"Org": "a", "Groups": "reader"}]
    assert [await status(api, headers, address="10.0.0.7") for headers in sent] == [401, 403, 200]


async def test_a_trusted_proxy_grants_nothing_in_another_mode(make_api):
    api = await make_api(PROXY | {"auth": "accounts"})
    assert await status(api, MEMBER, address="10.0.0.7") == 401
