import base64
import json

from tests.support import calls
from tests.support import lms as xq
from tests.support.lms import GRADE, STUDENT


def encoded(data):
    return base64.b64encode(data).decode()


async def test_an_lms_answer_is_graded_through_the_checker_api(api, lms):
    await xq.submit(api, lms.url, xq.answer("é = 1"))
    (leased,) = await calls.lease(api)
    assert (leased["type"], leased["owner"]) == ("coderesponse", "a1")
    assert leased["payload"] == {
        "student": encoded("é = 1".encode()),
        "problem": '{"grader": "one.py"}',
        "files": {},
        "student_info": STUDENT,
    }
    result = {"correct": False, "score": 0.5, "msg": "\x1b[31mFailed\x1b[0m\0\n"}
    calls.ok(await calls.succeed(api, leased, result), 204)
    await xq.deliver(api)
    assert [json.loads(post.grade) for post in lms.posts] == [result | {"msg": "Failed\n"}]


async def test_sound_markup_reaches_the_learner_as_written(api, lms):
    message = '<div class="test"><pre>1 &lt; 2&#10;&#xE9;\t</pre></div>'
    await xq.submit(api, lms.url, xq.answer())
    await calls.succeed(api, *await calls.lease(api), {"correct": True, "score": 1, "msg": message})
    await xq.deliver(api)
    assert json.loads(lms.posts[0].grade)["msg"] == message


async def test_a_lone_file_is_the_answer_and_several_are_only_links(api, lms):
    for files, student in (({"a": b"\xff\0"}, b"\xff\0"), ({"a": b"1", "b": b"2"}, b"")):
        await xq.submit(api, lms.url, xq.answer("", grader_payload=None), files=files)
        (payload,) = calls.payloads(await calls.lease(api))
        assert (payload["student"], payload["problem"]) == (encoded(student), "")
        assert {n: (await api.get(url)).content for n, url in payload["files"].items()} == files


async def test_a_body_that_does_not_parse_stays_text(api, lms):
    await xq.submit(api, lms.url, "[1, 2]")
    (leased,) = await calls.lease(api)
    assert (leased["type"], leased["payload"]) == ("xqueue", "[1, 2]")
    calls.ok(await calls.succeed(api, leased, GRADE), 204)
    await xq.deliver(api)
    assert json.loads(lms.posts[0].grade) == json.loads(GRADE)


async def test_deeply_nested_student_info_is_kept_from_checkers(api, lms):
    deep = "[" * 500 + "]" * 500
    await xq.submit(api, lms.url, xq.answer(student_info=deep))
    assert (await calls.lease(api))[0]["payload"]["student_info"] is None
    await xq.submit(api, lms.url, xq.answer(student_info=json.loads(deep)))
    assert (await calls.lease(api))[0]["type"] == "xqueue"


async def test_any_ending_without_a_grade_tells_the_learner_and_no_more(api, lms):
    for end in (
        lambda leased: calls.update(api, leased, state="ERROR", result={"msg": "secret"}),
        lambda leased: calls.succeed(api, leased, {"score": "1", "msg": "secret"}),
        lambda leased: api.delete(leased["url"]),
    ):
        await xq.submit(api, lms.url)
        calls.ok(await end(*await calls.lease(api)), 204)
        await xq.deliver(api)
        notice = lms.posts.pop().grade
        assert "capa_alert" in notice
        assert "secret" not in notice


async def test_a_checker_submission_is_graded_through_xqueue(api):
    payload = {"student": encoded("é = 1".encode()), "problem": "sum"}
    files = {"a.py": encoded(b"pass")}
    submitted = await calls.submit(api, payload, type="coderesponse", owner="a1", files=files)
    pulled = await xq.pull(api)
    body = json.loads(pulled["xqueue_body"])
    assert json.loads(body.pop("student_info")) == STUDENT | {"random_seed": 1}
    assert body == {"student_response": "é = 1", "grader_payload": "sum"}
    assert await xq.downloads(api, pulled) == {"a.py": b"pass"}
    assert await xq.put_result(api, pulled) == (0, "")
    graded = await calls.read(api, submitted)
    assert (graded["state"], graded["result"]) == ("SUCCESS", json.loads(GRADE))


async def test_a_reply_that_does_not_fit_the_type_is_an_error_that_quotes_it(api):
    submitted = await calls.submit(api, {"student": "", "problem": ""}, type="coderesponse")
    assert await xq.put_result(api, await xq.pull(api), "Oops") == (0, "")
    graded = await calls.read(api, submitted)
    assert (graded["state"], graded["result"]["xqueue_body"]) == ("ERROR", "Oops")


async def test_other_types_reach_a_legacy_grader_as_text_or_json(api):
    await calls.submit(api, "An essay")
    await calls.post(api, {"n": 10**40})
    assert (await xq.pull(api))["xqueue_body"] == "An essay"
    assert json.loads((await xq.pull(api))["xqueue_body"]) == {"n": 10**40}
