import pytest

from tests.support import calls
from tests.support.accounts import ACCOUNTS, add, caller
from tests.support.calls import ok, refused

PUBLIC = "https://grade.example/q"
FORWARDED = {
    "X-Forwarded-Proto": "https",
    "X-Forwarded-Host": "forged.example, grade.example",
    "X-Forwarded-Prefix": "/q/",
}


@pytest.fixture
def store_uri(tmp_path):
    return f"sqlite://{tmp_path}/store.db"


@pytest.fixture
def connect(make_api):
    async def connect(headers=None, **settings):
        api = await make_api(ACCOUNTS | settings)
        return caller(api, headers, auth=("lms", await add(api, "lms")))

    return connect


@pytest.mark.parametrize("way", [{"public_url": f"{PUBLIC}/"}, {"trusted_proxies": "127.0.0.0/8"}])
async def test_emitted_urls_are_the_public_ones(connect, way):
    api = await connect(FORWARDED, **way)
    assert (await api.put(calls.QUEUE)).headers["Location"] == PUBLIC + calls.QUEUE
    assert (await calls.submit(api))["url"].startswith(f"{PUBLIC}/checker/v1/submission/")
    assert ok(await api.get("/"), 300)["versions"][0]["links"][0]["href"] == "/q/v1.1/"
    for home in ("/v1.1", "/checker/v1"):
        for link in ok(await api.get(home))["resources"].values():
            assert link.get("href", link.get("href-template")).startswith(f"/q{home}")


async def test_zaqar_hrefs_stay_relative_to_the_endpoint_as_its_clients_expect(connect):
    (href,) = await calls.post(await connect(public_url=PUBLIC), 1)
    assert href.startswith(calls.QUEUE)


async def test_the_proxy_may_pass_the_prefix_on(connect):
    api = await connect(public_url=PUBLIC)
    submission = await calls.submit(api, queue="/q/checker/v1/queue/a/b")
    assert (await calls.read(api, submission))["queue"] == "a/b"
    ok(await api.get("/q"), 300)
    refused(await api.get("/qq/v1.1"), 404)
    refused(await api.get("/q/v1.1/queues", auth=None), 401)


async def test_forwarded_headers_from_anyone_else_are_ignored(connect):
    api = await connect(FORWARDED, trusted_proxies="10.0.0.1")
    assert (await calls.submit(api))["url"].startswith("http://localhost/checker/")


async def test_the_public_url_outranks_forwarded_headers(connect):
    api = await connect(FORWARDED, trusted_proxies="127.0.0.1", public_url="http://a.example")
    assert (await calls.submit(api))["url"].startswith("http://a.example/checker/")


async def test_malformed_forwarded_headers_are_refused(connect):
    api = await connect(trusted_proxies="127.0.0.1")
    for name, value in {"Proto": "ftp", "Host": "a/b", "Prefix": "//evil.example"}.items():
        refused(await api.get("/v1.1", headers={f"X-Forwarded-{name}": value}), 400, name)


async def test_the_servers_own_origin_is_the_public_one(connect):
    api = await connect(public_url="https://Grade.example:443/q")
    ok(await api.get("/v1.1", headers={"Origin": "https://grade.example"}))
    refused(await api.get("/v1.1", headers={"Origin": "http://grade.example"}), 403)
