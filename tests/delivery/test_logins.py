import base64

import pytest

from checkerq import config
from checkerq.config.forms import split_login
from checkerq.errors import BadSetting
from tests.support import calls, v2
from tests.support import lms as xq
from tests.support.receiver import deliver, graded, notify


@pytest.fixture
def store_uri(tmp_path):
    return f"sqlite://{tmp_path}/store.db"


async def by_callback(api, url):
    await graded(api, callback=url)
    await deliver(api)


async def by_grade(api, url):
    await xq.submit(api, url)
    xq.accepted(await xq.put_result(api, await xq.pull(api)))
    await deliver(api)


async def by_copy(api, url):
    await v2.subscribe(api, url)
    await v2.publish(api, 1)


async def by_notice(api, url):
    calls.ok(await api.post(f"{calls.CHECKER_QUEUE}/subscription", json={"endpoint": url}), 201)
    await notify(api)


async def by_push(api, url):
    await api.post(f"{calls.CHECKER_QUEUE}/subscription", json={"endpoint": url, "push": {}})
    await api.node.pusher.run_once()
    await api.get((await calls.submit(api))["url"], params={"wait": 20})


def login(request):
    return base64.b64decode(request.headers.get("authorization", "").removeprefix("Basic "))


@pytest.mark.parametrize("send", [by_callback, by_grade, by_copy, by_notice, by_push])
async def test_a_projects_login_is_sent_for_no_other_project(make_api, receiver, send):
    api = await make_api({"delivery.credentials": "a=" + receiver.url.replace("//", "//a:1@")})
    for project in ("a", "b"):
        api.headers["X-Project-Id"] = project
        await send(api, receiver.url)
    assert list(map(login, receiver.received)) == [b"a:1", b""]


async def test_a_projects_own_login_goes_before_a_shared_one(make_api, receiver):
    entries = [receiver.url.replace("//", "//all:1@"), "a=" + receiver.url.replace("//", "//a:2@")]
    api = await make_api({"delivery.credentials": entries})
    for project in ("a", "b"):
        api.headers["X-Project-Id"] = project
        await by_callback(api, receiver.url)
    assert list(map(login, receiver.received)) == [b"a:2", b"all:1"]


def test_an_equals_sign_may_also_be_in_the_password_or_the_project():
    url = "https://name:cGFzcw==@lms.example.org"
    assert split_login(url) == (None, url)
    assert split_login(f"ou=cs = {url}") == ("ou=cs", url)
    with pytest.raises(BadSetting, match="PROJECT="):
        config.load(None, {}, {"delivery.credentials": f"={url}"})
