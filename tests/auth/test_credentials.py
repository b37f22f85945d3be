import base64
import logging

import pytest

from tests.support.accounts import PASSWORD, add, caller, status
from tests.support.calls import refused


def basic(pair):
    return {"Authorization": f"Basic {base64.b64encode(pair).decode()}"}


async def test_a_key_is_taken_in_three_ways(api):
    key = await add(api, "lms")
    assert await status(api, {"X-Auth-Token": key}) == 200
    assert await status(api, {"Authorization": f"bearer {key}"}) == 200
    assert await status(api, auth=("lms", key)) == 200


async def test_a_key_does_not_open_another_account(api):
    await add(api, "root", "admin")
    assert await status(api, auth=("root", await add(api, "lms"))) == 401


async def test_a_password_is_no_token(api):
    await add(api, "lms", password=PASSWORD)
    assert await status(api, {"X-Auth-Token": PASSWORD}) == 401


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
async def test_a_password_may_hold_colons_and_accents(api, encoding):
    await add(api, "lms", password="crème:brûlée")
    assert await status(api, basic("lms:crème:brûlée".encode(encoding))) == 200


async def test_malformed_credentials_are_401(api):
    await add(api, "lms")
    values = [b"Basic", b"Basic !", b"Basic \xff", b"Bearer", b"Bearer cq_\xff", b"Digest x"]
    sent = [{"Authorization": value} for value in values]
    sent += map(basic, [b"lms", b"lms:", b":", b"\0:\0", b"x" * 5000 + b":y"])
    for headers in sent:
        refused(await caller(api, headers).get("/v1.1/queues"), 401)


async def test_the_challenge_does_not_make_a_browser_prompt_for_a_page_that_sent_a_key(api):
    assert (await api.get("/v1.1")).headers["WWW-Authenticate"] == 'Basic realm="checkerq"'
    reply = await api.get("/v1.1", headers={"Authorization": "Bearer cq_wrong"})
    assert reply.headers["WWW-Authenticate"] == 'Bearer realm="checkerq"'


async def test_a_foreign_page_cannot_use_remembered_credentials(api):
    login = ("lms", await add(api, "lms"))
    assert await status(api, {"Origin": "http://localhost"}, auth=login) == 200
    assert await status(api, {"Origin": "http://evil.example"}, auth=login) == 403


async def test_an_unknown_name_and_a_wrong_password_get_the_same_answer(api):
    await add(api, "lms", password=PASSWORD)
    known, unknown = [await api.get("/v1.1", auth=(name, "wrong")) for name in ("lms", "who")]
    assert refused(known, 401) == refused(unknown, 401)


async def test_secrets_are_in_no_error_log_line_or_file(api, caplog, tmp_path):
    caplog.set_level(logging.DEBUG)
    key = await add(api, "root", "admin", password=PASSWORD)
    admin, new = caller(api, auth=("root", PASSWORD)), {"project": "p", "roles": ["member"]}
    path, json = "/admin/v1/account", {"Content-Type": "application/json"}
    replies = [
        await api.get("/v1.1", headers={"X-Auth-Token": key + "x"}),
        await api.get("/v1.1", auth=(key, PASSWORD)),
        await admin.post(path, json={**new, "name": "root", "password": PASSWORD}),
        await admin.post(path, json={**new, "name": "a", "password": PASSWORD + "\0"}),
        await admin.post(path, json={**new, "name": "a", "password": [PASSWORD]}),
        await admin.post(path, json={"password": PASSWORD}),
        await admin.post(path, json=[{"password": PASSWORD}]),
        await admin.post(path, content=f'{{"password": "{PASSWORD}"', headers=json),
    ]
    assert [reply.status_code for reply in replies] == [401, 401, 409, 400, 400, 400, 400, 400]
    stored = b"".join(file.read_bytes() for file in tmp_path.glob("store.db*")).decode("latin-1")
    assert "scrypt$" in stored
    for text in (stored, caplog.text, *(reply.text for reply in replies)):
        assert key not in text
        assert PASSWORD not in text
