import json

import pytest

from tests.support import lms as xq
from tests.support.calls import DAY
from tests.support.lms import envelope

ACCOUNTS = {"auth": ["accounts"], "delivery.allow": ["127.0.0.1"]}
URL = "http://127.0.0.1/never-graded"


@pytest.fixture
async def api(make_api):
    return await make_api(ACCOUNTS)


async def log_in_as(api, name="lms@site", project="site", roles=("producer", "checker"), queues=()):
    _, key = await api.node.accounts.add(name, project, roles, queues)
    assert await xq.login(api, name, key) == (0, "Logged in")
    return key


async def is_logged_in(api, **options):
    status = (await api.get("/xqueue/get_queuelen/?queue_name=jobs", **options)).status_code
    return {200: True, 302: False}[status]


async def test_a_stranger_is_redirected_to_a_page_that_says_login_required(api):
    routes = {"submit": "POST", "put_result": "POST", "get_submission": "GET"}
    for route, method in routes.items():
        reply = await api.request(method, f"/xqueue/{route}/")
        assert (reply.status_code, reply.content) == (302, b"")
        assert reply.headers["Location"] == f"/xqueue/login/?next=/xqueue/{route}/"
        assert envelope(await api.get(reply.headers["Location"])) == (1, "login_required")
    assert envelope(await api.get("/xqueue/status/")) == (0, "OK")


async def test_only_a_post_logs_in_even_for_one_who_is_logged_in(api):
    await log_in_as(api)
    for method in ("GET", "PUT", "PATCH", "DELETE"):
        reply = await api.request(method, "/xqueue/login/")
        assert envelope(reply) == (1, "login_required")
        assert "Set-Cookie" not in reply.headers


async def test_only_the_right_password_gives_a_cookie(api):
    await api.node.accounts.add("lms", "site", ["producer"], password="pässword &=")
    for name, password in (("lms", "wrong"), ("no\0body é", "pässword &=")):
        assert await xq.login(api, name, password) == (1, "Incorrect login credentials")
    for form in ({"username": "lms"}, {"password": "x"}, {}):
        reply = envelope(await api.post("/xqueue/login/", data=form))
        assert reply == (1, "Insufficient login info")
    assert not api.cookies
    reply = await api.post("/xqueue/login/", data={"username": "lms", "password": "pässword &="})
    attributes = set(reply.headers["Set-Cookie"].split("; ")[1:])
    assert attributes == {"HttpOnly", f"Max-Age={14 * DAY}", "Path=/", "SameSite=Lax"}
    assert await is_logged_in(api)


async def test_a_cookie_works_on_another_node_for_fourteen_days(api, make_api, clock):
    await log_in_as(api)
    other = await make_api(ACCOUNTS)
    other.cookies = api.cookies
    clock.advance(14 * DAY - 1)
    assert await is_logged_in(other)
    clock.advance(2)
    assert not await is_logged_in(other)


async def test_rotating_or_removing_an_account_ends_its_logins_everywhere(api, make_api, clock):
    other = await make_api(ACCOUNTS)
    for end in (other.node.accounts.rotate, other.node.accounts.remove):
        await log_in_as(api, end.__name__)
        assert await is_logged_in(api)
        await end(end.__name__)
        clock.advance(3)
        assert not await is_logged_in(api)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # From importing keystonemiddleware.
async def test_a_cookie_is_worthless_once_accounts_are_turned_off(api, make_api, lms):
    await log_in_as(api)
    keystone = {"auth_url": lms.url, "username": "u", "password": "p"}
    other = await make_api(
        {"auth": ["keystone"]} | {f"keystone.{k}": v for k, v in keystone.items()}
    )
    other.cookies = api.cookies
    assert not await is_logged_in(other)


async def test_logging_out_removes_the_cookie(api):
    key = await log_in_as(api)
    for method in ("GET", "POST"):
        await xq.login(api, "lms@site", key)
        assert envelope(await api.request(method, "/xqueue/logout/")) == (0, "Goodbye")
        assert not api.cookies


async def test_an_altered_cookie_is_no_login(api):
    await api.node.accounts.add("other", "site", ["member"])
    await log_in_as(api, "lms")
    _, expires, signature = api.cookies["sessionid"].split("~")
    api.cookies.clear()
    altered = [f"other~{expires}~{signature}", f"lms~9{expires}~{signature}", f"lms~{expires}~é"]
    for value in ("open", "~~", "lms~soon~", *altered):
        assert not await is_logged_in(api, headers={b"Cookie": f"sessionid={value}".encode()})


async def test_basic_credentials_neither_grant_nor_block(api):
    key = await log_in_as(api)
    assert await is_logged_in(api, auth=("proxy", "other"))
    assert await is_logged_in(api, headers={"Authorization": "Basic !"})
    api.cookies.clear()
    assert not await is_logged_in(api, auth=("lms@site", key))


async def test_the_project_comes_from_the_account(api, lms):
    await log_in_as(api, "one", "one")
    for n in range(2):
        await xq.submit(api, f"{lms.url}/{n}")
    pulled = await xq.pull(api)
    await log_in_as(api, "two", "two")
    api.headers["X-Project-Id"] = "one"
    assert await xq.pull(api) is None
    assert (await xq.put_result(api, pulled))[0] == 1


async def test_a_confined_account_knows_only_its_own_queues(api, lms):
    await log_in_as(api)
    await xq.submit(api, lms.url)
    pulled = await xq.pull(api)
    await log_in_as(api, "course", queues=["cs-*", "maths"])
    assert await xq.try_submit(api, lms.url) == (1, "Queue 'jobs' not found")
    assert await xq.ask(api, "get_submission") == (1, "Queue 'jobs' not found")
    assert await xq.ask(api, "get_queuelen") == (1, "Valid queue names are: cs-*, maths")
    assert (await xq.put_result(api, pulled))[0] == 1
    assert await xq.submit(api, lms.url, queue="cs-1") == "1"


async def test_a_missing_role_is_named_rather_than_redirected(api):
    await log_in_as(api, roles=["producer"])
    code, content = await xq.ask(api, "get_submission")
    assert (code, "checker" in content) == (1, True)


async def test_the_redirect_and_file_links_keep_a_path_prefix(make_api):
    api = await make_api({**ACCOUNTS, "public_url": "http://localhost/grading"})
    api.base_url = "http://localhost/grading"
    reply = await api.post("/xqueue/submit/", follow_redirects=True)
    assert reply.url == "http://localhost/grading/xqueue/login/?next=/grading/xqueue/submit/"
    assert envelope(reply) == (1, "login_required")
    await log_in_as(api)
    await xq.submit(api, URL, files={"a.py": b"pass"})
    pulled = await xq.pull(api)
    assert json.loads(pulled["xqueue_files"])["a.py"].startswith("http://localhost/grading/")
    api.cookies.clear()
    assert await xq.downloads(api, pulled) == {"a.py": b"pass"}


async def test_an_open_server_needs_no_login_and_accepts_any(make_api):
    api = await make_api()
    del api.headers["X-Project-Id"]
    assert await xq.submit(api, URL) == "1"
    assert await xq.login(api, "any", "thing") == (0, "Logged in")
    assert await xq.length(api) == 1
