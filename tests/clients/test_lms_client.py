"""The LMS's own XQueue client and result parser, from xblocks-contrib."""

import asyncio
import json
import random
import subprocess
from contextlib import closing

import httpx
import pytest

from tests.clients import lms_client as script
from tests.support import calls
from tests.support import lms as xq
from tests.support.commands import Commands
from tests.support.installs import installed
from tests.support.server import environment

FOR_THE_CLIENT = ("requests", "certifi", "charset-normalizer", "idna", "urllib3")
FOR_THE_PARSER = ("html5lib", "lxml", "six", "webencodings")


@pytest.fixture
def run(tmp_path):
    folder = installed("--no-deps", "xblocks-contrib==0.13.1", *FOR_THE_CLIENT, *FOR_THE_PARSER)

    def run(action, **arguments):
        done = subprocess.run(
            [folder / "bin/python", "-I", script.__file__, action],
            input=json.dumps(arguments),
            cwd=tmp_path,
            env=environment(),
            capture_output=True,
            text=True,
            timeout=120,
        )
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    return run


@pytest.fixture
def lms():
    with closing(xq.Site().start()) as site:
        yield site


async def test_text_and_twenty_files_are_graded(run, start_server, store_uri, lms, tmp_path):
    account = ("lms", "--project", "site", "--role", "producer", "--role", "checker")
    key = (
        await asyncio.to_thread(Commands(None), "account", "add", *account, "--store", store_uri)
    ).strip()
    env = {"CHECKERQ_DELIVERY_ALLOW": "127.0.0.1"}
    server = start_server("--store", store_uri, "--auth", "accounts", env=env)
    chance = random.Random(1)
    files = {f"part {n}.py": chance.randbytes(n * 10_000) for n in range(19)}
    files["résumé 日本.py"] = chance.randbytes(4_000_000)
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)

    def submit(password, body, names):
        login = {"username": "lms", "password": password}
        return run("submit", url=server.url, login=login, callback=lms.url, body=body, files=names)

    assert submit("wrong", "", [])[1] == [1, "Incorrect login credentials"]
    async with httpx.AsyncClient(base_url=server.url, trust_env=False, timeout=60) as grader:
        for count, (body, sent) in enumerate([(xq.answer("é = 1"), {}), (xq.answer(""), files)], 1):
            header, reply = submit(key, body, list(sent))
            assert reply == [0, "1"]
            await xq.login(grader, "lms", key)
            pulled = await xq.pull(grader)
            assert await xq.put_result(grader, pulled) == (0, "")
            grader.cookies.clear()
            assert pulled["xqueue_body"] == body
            assert await xq.downloads(grader, pulled) == sent
            callback = (await lms.received(count))[-1]
            assert callback.form == {"xqueue_header": header, "xqueue_body": xq.GRADE}


@pytest.mark.parametrize("store_uri", ["sqlite"], indirect=True)
async def test_the_lms_accepts_every_result_that_the_server_makes(run, api, lms):
    messages = ["Good", "<p>Good</p>", "", " \n", "\x1b[31m1 < 2\x1b[0m", "\0\x08\x0c\uffff"]
    messages += [
        "<class 'int'>",
        "a&#27;b",
        "&#x1B",
        "&#\0001;",
        "&#xFFFF;",
        "</div>",
        "<td",
        "<!DOCTYPE html>",
    ]
    messages += [
        '<?xml version="1.0" encoding="UTF-8"?><p>Good</p>',
        "<a b='>'",
        "<!-- a -- b -->c",
    ]
    for message in messages:
        await xq.submit(api, lms.url, xq.answer())
        result = {"correct": True, "score": 7.5, "msg": message}
        calls.ok(await calls.succeed(api, *await calls.lease(api), result), 204)
        await xq.deliver(api)
    await xq.submit(api, lms.url)
    await calls.update(api, *await calls.lease(api), state="ERROR", result={})
    await xq.deliver(api)

    *grades, notice = run("parse", results=[post.grade for post in lms.posts])
    assert [
        m for m, grade in zip(messages, grades, strict=True) if grade != [True, True, 7.5]
    ] == []
    assert notice == [True, None, 0]


@pytest.mark.parametrize("store_uri", ["sqlite"], indirect=True)
async def test_a_graders_reply_is_changed_only_if_the_lms_would_discard_it(run, api, lms):
    messages = ["Good", "", " \n", "\0", "a\0\x0c\x7f\x85", "\x1b[31mRed\x1b[0m", "\uffff"]
    messages += ["&#27;", "&#x0001B", "&#0;&#10;&#xD800;&#x110000;", "\udc80", "<h1>Good</h1>"]
    messages += ["</div>", "</div>a", "</p>", "<td", "<tr><td>", "<td>1", "<a b='>", "<a b='>'>"]
    messages += ["<!DOCTYPE html>", "<!-- a -- b -->", "<class 'int'>", "1 < 2", "<track>"]
    messages += ["<!-- \x0c -->", "<a href=&#12;>"]
    messages += ['<?xml version="1.0" encoding="UTF-8"?><p/>', '<?xml version="1.0"?><p/>']
    sent = [xq.grade(msg=message) for message in messages]
    for text in sent:
        await xq.submit(api, lms.url, xq.answer())
        assert await xq.put_result(api, await xq.pull(api), text) == (0, "")
        await xq.deliver(api)

    told = [post.grade for post in lms.posts]
    parsed = run("parse", results=sent + told)
    assert parsed[len(sent) :] == [[True, True, 7.5]] * len(sent)
    unchanged = {before: before == after for before, after in zip(sent, told, strict=True)}
    assert unchanged == {text: read[0] for text, read in zip(sent, parsed, strict=False)}
