"""The signed link by which a browser follows one submission."""

import base64

import pytest

from tests.support.accounts import ACCOUNTS, caller, signed_in
from tests.support.calls import DAY, read, refused, submit


@pytest.fixture
async def member(make_api):
    return await signed_in(await make_api(ACCOUNTS))


@pytest.fixture
async def browser(make_api):
    """It has no credentials, comes from another site, and reaches another node."""
    return caller(await make_api(ACCOUNTS), {"Origin": "https://lms.example"})


async def ended(member, **fields):
    submission = await submit(member, **fields)
    await member.delete(submission["url"])
    return submission


async def test_a_link_needs_no_login_until_it_expires(member, browser, clock):
    submission = await ended(member)
    reply = await browser.get(submission["progress_url"])
    assert reply.headers["Content-Type"] == "text/event-stream"
    assert reply.text.endswith('event: end\ndata: {"state":"EXPIRED"}\n\n')
    clock.advance(DAY)
    late = await browser.get(submission["progress_url"])
    assert refused(late, 403)["code"] == "link_expired"
    assert {r.headers["Access-Control-Allow-Origin"] for r in (reply, late)} == {"*"}
    assert (await browser.get((await read(member, submission))["progress_url"])).text == reply.text


async def test_a_link_is_good_for_that_submissions_progress_alone(member, browser):
    mine = await ended(member, files={"a": base64.b64encode(b"a").decode()})
    link, file = mine["progress_url"], mine["files"][0]["url"]
    path, _, query = link.partition("?")
    for altered in (
        link.replace(mine["id"], (await ended(member))["id"]),
        link.replace("project=course", "project=other"),
        link.replace("expires=1", "expires=2"),
        path,
        f"{path}?{file.partition('?')[2]}",
        f"{file.partition('?')[0]}?{query}",
    ):
        assert refused(await browser.get(altered), 403)["code"] == "bad_signature"
    del browser.headers["Origin"]
    refused(await browser.get(f"{mine['url']}?{query}"), 401)
