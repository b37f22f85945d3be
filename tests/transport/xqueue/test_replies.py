"""What becomes of a grader's reply. tests/clients/ compares this with the LMS's own parser."""

import json

import pytest

from tests.support import calls
from tests.support import lms as xq
from tests.support.lms import GRADE, grade

sqlite_only = pytest.mark.parametrize("store_uri", ["sqlite"], indirect=True)


async def told(api, lms, text, body=None, path="/score_update"):
    """What the LMS is sent."""
    await xq.submit(api, lms.url + path, body or xq.answer())
    assert await xq.put_result(api, await xq.pull(api), text) == (0, "")
    await xq.deliver(api)
    return lms.posts.pop().grade


async def latest(api):
    listing = await api.get(f"{calls.CHECKER_QUEUE}/submission?newest_first=true")
    return await calls.read(api, calls.ok(listing)["submissions"][0])


async def test_a_damaged_reply_is_repaired_and_keeps_its_score(api, lms):
    for text, message in {
        grade(msg="\x1b[31m1 failed\x1b[0m"): "1 failed",
        grade(msg=""): "<span></span>",
        grade(msg=None): "<span></span>",
        grade(msg=["a", 1]): '["a", 1]',
        grade(msg="a\udc80"): "a",
        grade(score=" 7.5"): "Good",
        '{"correct": 1, "score": 7.5}': "<span></span>",
        '{"correct": true, "score": 7.5, "msg": "a\n\x1b[1mb"}': "a\nb",
        "\ufeff" + grade(): "Good",
    }.items():
        expected = {"correct": True, "score": 7.5, "msg": message}
        assert json.loads(await told(api, lms, text)) == expected
        stored = await latest(api)
        assert (stored["state"], stored["result"]) == ("SUCCESS", expected)


@sqlite_only
async def test_a_reply_that_the_lms_accepts_passes_unchanged_and_counts_as_a_grade(api, lms):
    for text in (
        f"  {grade(tests=[1, 2])}\n",
        grade(correct=None, score=-1),
        grade(correct=0, score=True),
        grade(seconds=float("nan")),
        grade(msg="<h2>é</h2>" * 10_000),
    ):
        assert await told(api, lms, text) == text
        stored = await latest(api)
        assert (stored["state"], stored["result"]["score"]) == (
            "SUCCESS",
            json.loads(text)["score"],
        )


async def test_a_reply_with_no_grade_is_refused_and_the_grader_may_try_again(api, lms, caplog):
    await xq.submit(api, lms.url, xq.answer())
    pulled = await xq.pull(api)
    refusals = {grade(score=s): "score must be" for s in ("high", None, [], "nan", 1e999, 10**400)}
    refusals |= dict.fromkeys(("", "Oops", "[]", '{"score": 1, "msg": "a"}'), "a JSON object with")
    for text, words in refusals.items():
        code, content = await xq.put_result(api, pulled, text)
        assert (code, words in content) == (1, True), text
    assert "score must be a number, not 'high'" in caplog.text
    assert await xq.put_result(api, pulled) == (0, "")
    assert await xq.put_result(api, pulled, "a second reply") == (0, "")
    await xq.deliver(api)
    assert [post.grade for post in lms.posts] == [GRADE]


@sqlite_only
async def test_a_reply_that_is_not_meant_as_a_grade_is_left_alone(api, lms):
    certificate, output = '{"action": "create", "url": ""}', '{"msg": ""}'
    assert await told(api, lms, certificate, body='{"action": "create"}') == certificate
    assert await told(api, lms, output, path="/ungraded_response") == output
    assert "span" in await told(api, lms, grade(msg=""), body="an answer in another form")
