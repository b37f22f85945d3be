import pytest

from checkerq import config
from checkerq.errors import BadSetting
from tests.support import calls
from tests.support.accounts import ACCOUNTS, add, caller
from tests.support.calls import CHECKER_QUEUE, ok, refused

LMS, ALLOWED = "https://lms.example.org", "Access-Control-Allow-Origin"


@pytest.fixture
def store_uri(tmp_path):
    return f"sqlite://{tmp_path}/store.db"


@pytest.mark.parametrize(
    ("listed", "allowed"),
    [("", False), (f"{LMS}:8443", False), ("https://LMS.example.org:443/", True), ("*", True)],
)
async def test_a_page_may_call_with_a_key_only_from_a_listed_origin(make_api, listed, allowed):
    api = await make_api(ACCOUNTS | {"cors_origins": listed})
    page = caller(api, {"Origin": LMS, "Authorization": f"Bearer {await add(api, 'page')}"})
    asked = {"Origin": LMS, "Access-Control-Request-Headers": "authorization"}
    preflight, reply = (
        await api.options(CHECKER_QUEUE, headers=asked),
        await page.get(CHECKER_QUEUE),
    )
    assert reply.status_code == (200 if allowed else 403)
    for one in (preflight, reply, await page.get("/no/such/route")):
        assert one.headers.get(ALLOWED) == (LMS if allowed else None)
        assert one.headers.get("Vary") == ("Origin" if listed else None)
        assert "Access-Control-Allow-Credentials" not in one.headers


async def test_a_listed_page_cannot_use_a_login_that_the_browser_has_saved(make_api):
    api = await make_api(ACCOUNTS | {"cors_origins": LMS})
    page = caller(api, {"Origin": LMS}, auth=("ada", await add(api, "ada")))
    reply = await page.post(f"{CHECKER_QUEUE}/lease")
    refused(reply, 403, "must send a key")
    assert reply.headers[ALLOWED] == LMS


async def test_signed_links_and_their_refusals_can_be_read_from_any_origin(api):
    (file,) = (await calls.submit(api, files={"a.txt": "aGk="}))["files"]
    page = caller(api, {"Origin": LMS})
    replies = [await page.get(file["url"]), await page.options(file["url"])]
    ok(wrong := await page.get(file["url"].replace("expires=1", "expires=2")), 403)
    assert {reply.headers[ALLOWED] for reply in (*replies, wrong)} == {"*"}


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"cors_origins": LMS}, "needs auth"),
        (ACCOUNTS | {"cors_origins": f"{LMS}/courses"}, "no path"),
        (ACCOUNTS | {"cors_origins": "lms.example.org"}, "must list origins"),
        (ACCOUNTS | {"cors_origins": "https://*.example.org"}, "must list origins"),
    ],
)
def test_a_setting_that_cannot_work_is_refused(settings, words):
    with pytest.raises(BadSetting, match=words):
        config.load(None, {}, settings)
