import pytest

from tests.support.accounts import ACCOUNTS
from tests.support.calls import refused


@pytest.fixture
def store_uri(tmp_path):
    return f"sqlite://{tmp_path}/store.db"


async def test_the_page_needs_no_credentials_and_has_a_strict_policy(make_api):
    reply = await (await make_api(ACCOUNTS)).get("/console/")
    assert (reply.status_code, reply.headers["Content-Type"]) == (200, "text/html; charset=utf-8")
    policy = reply.headers["Content-Security-Policy"]
    assert {"default-src 'none'", "frame-ancestors 'none'"} <= set(policy.split("; "))
    assert "unsafe" not in policy


@pytest.mark.parametrize("query", ["", "?project=cs1"])
async def test_the_address_without_its_slash_redirects(api, query):
    reply = await api.get(f"/console{query}")
    assert (reply.status_code, reply.headers["Location"]) == (308, f"console/{query}")


async def test_a_file_is_sent_again_only_if_it_differs(api):
    known = {"If-None-Match": (await api.get("/console/main.js")).headers["ETag"]}
    assert (await api.get("/console/main.js", headers=known)).status_code == 304
    assert (await api.get("/console/api.js", headers=known)).status_code == 200


@pytest.mark.parametrize("name", ["missing.js", "__init__.py", "..%2F__init__.py"])
async def test_only_the_consoles_own_files_are_served(api, name):
    refused(await api.get(f"/console/{name}"), 404)
