import asyncio
import json
import re

from tests.support import lms as xq
from tests.support.calls import CHECKER_QUEUE, DAY, ok, refused
from tests.support.lms import GRADE, envelope

WRONG_KEY = (1, "Incorrect key for submission")


def altered(pulled, **changes):
    return {"xqueue_header": json.dumps(json.loads(pulled["xqueue_header"]) | changes)}


async def test_the_grader_gets_a_ticket_and_none_of_the_lms_header(api, lms):
    await xq.submit(api, lms.url)
    pulled = await xq.pull(api)
    assert pulled.keys() == {"xqueue_header", "xqueue_body", "xqueue_files"}
    ticket = r'{"submission_id": \d+, "submission_key": "[0-9a-f]{32}"}'
    assert re.fullmatch(ticket, pulled["xqueue_header"])


async def test_the_lms_gets_its_own_header_and_the_graders_own_text(api, lms):
    path = "/courses/course-v1:O+C+R/xqueue/7/block-v1:O+C+R+type@problem/score_update?a=%2F"
    header = f'{{ "é":1,"lms_key":null, "queue_name":"jobs","lms_callback_url":"{lms.url}{path}"}}'
    for body, text in ((xq.answer(), GRADE), ("other", "not JSON \0&=+🎉"), ("other", "")):
        await api.post("/xqueue/submit/", data={"xqueue_header": header, "xqueue_body": body})
        assert await xq.put_result(api, await xq.pull(api), text) == (0, "")
        await xq.deliver(api)
        post = lms.posts.pop()
        assert (post.path, post.form) == (path, {"xqueue_header": header, "xqueue_body": text})
        assert post.headers["Content-Type"] == "application/x-www-form-urlencoded"
        assert not {"Cookie", "Authorization"} & set(post.headers)


async def test_simultaneous_polls_on_two_nodes_never_share_a_submission(make_api, lms):
    nodes = [await make_api(), await make_api()]
    for n in range(6):
        await xq.submit(nodes[0], f"{lms.url}/{n}", str(n))
    pulled = await asyncio.gather(*map(xq.pull, nodes * 5))
    assert sorted(p["xqueue_body"] for p in pulled if p) == list("012345")


async def test_a_lapsed_submission_returns_to_its_place_under_a_new_key(api, lms, clock):
    await api.put("/v1.1/queues/jobs", json={"_lease_seconds": 5})
    for name in ("first", "second"):
        await xq.submit(api, f"{lms.url}/{name}", name)
    old = await xq.pull(api)
    clock.advance(6)
    new = await xq.pull(api)
    assert (old["xqueue_body"], new["xqueue_body"]) == ("first", "first")
    assert await xq.put_result(api, old) == WRONG_KEY
    assert await xq.put_result(api, new) == (0, "")
    assert await xq.put_result(api, old) == WRONG_KEY


async def test_a_late_result_counts_and_a_second_one_is_dropped_quietly(api, lms, clock):
    await xq.submit(api, lms.url)
    pulled = await xq.pull(api)
    clock.advance(61)
    number = json.loads(pulled["xqueue_header"])["submission_id"]
    assert await xq.put_result(api, altered(pulled, submission_id=str(number))) == (0, "")
    assert await xq.put_result(api, pulled, "second") == (0, "")
    await xq.deliver(api)
    assert [post.grade for post in lms.posts] == [GRADE]


async def test_a_bad_ticket_is_named_and_changes_nothing(api, lms):
    await xq.submit(api, lms.url)
    pulled = await xq.pull(api)
    key = json.loads(pulled["xqueue_header"])["submission_key"]
    for wrong in ("", "nope", "0" * 32, key[:-1] + ("1" if key[-1] == "0" else "0")):
        assert await xq.put_result(api, altered(pulled, submission_key=wrong)) == WRONG_KEY
    for number in (12, -1, 10**40):
        reply = await xq.put_result(api, altered(pulled, submission_id=number))
        assert reply == (1, "Submission does not exist")
    forms = [{"xqueue_header": text, "xqueue_body": ""} for text in ("", "{}", "[]", "[" * 5000)]
    forms += [altered(pulled, submission_id="one") | {"xqueue_body": ""}, altered(pulled), {}]
    for form in forms:
        reply = envelope(await api.post("/xqueue/put_result/", data=form))
        assert reply == (1, "Incorrect reply format")
    await xq.deliver(api)
    assert lms.posts == []
    assert await xq.put_result(api, pulled) == (0, "")


async def test_a_refused_callback_is_sent_again_and_nothing_is_regraded(api, lms, clock):
    statuses = [500, 302, 200]
    lms.respond = lambda post: (statuses.pop(0), "")
    await xq.submit(api, lms.url)
    assert await xq.put_result(api, await xq.pull(api)) == (0, "")
    for _ in range(5):
        await xq.deliver(api)
        clock.advance(600)
        assert await xq.pull(api) is None
    assert [post.grade for post in lms.posts] == [GRADE] * 3


async def test_the_learner_is_told_when_attempts_run_out(api, lms, clock):
    await xq.submit(api, lms.url, xq.answer())
    for _ in range(3):
        pulled = await xq.pull(api)
        await xq.deliver(api)
        assert lms.posts == []
        clock.advance(61)
    assert await xq.pull(api) is None
    assert (await xq.put_result(api, pulled))[0] == 1
    await xq.deliver(api)
    (notice,) = [json.loads(post.grade) for post in lms.posts]
    assert (notice["correct"], notice["score"]) == (None, 0)
    assert notice["msg"].startswith('<div class="capa_alert">')


async def test_with_unlimited_attempts_an_answer_can_be_looked_at_again_and_again(api, lms, clock):
    await xq.submit(api, f"{lms.url}/before", xq.answer())
    ok(await api.patch(CHECKER_QUEUE, json={"max_attempts": -1}), 204)
    await xq.submit(api, f"{lms.url}/after", xq.answer())
    for _ in range(6):
        clock.advance(61)
        shown = [await xq.pull(api), await xq.pull(api)]
    for pulled in shown:
        assert await xq.put_result(api, pulled) == (0, "")
    await xq.deliver(api)
    assert {post.path: post.grade for post in lms.posts} == {"/before": GRADE, "/after": GRADE}
    for wrong in (0, -2):
        refused(
            await api.patch(CHECKER_QUEUE, json={"max_attempts": wrong}), 400, "-1 for no limit"
        )


async def test_the_learner_is_told_when_no_grader_ever_comes(api, lms, clock):
    await xq.submit(api, lms.url)
    clock.advance(15 * DAY)
    await xq.deliver(api)
    assert ["capa_alert" in post.grade for post in lms.posts] == [True]


async def test_basic_credentials_go_only_to_their_own_destination(make_api, lms):
    login = lms.url.replace("//", "//edx:p%40ss@")
    api = await make_api({"delivery.credentials": [f"{login}/courses"]})
    other_host = lms.url.replace("127.0.0.1", "localhost")
    for url in (f"{lms.url}/courses/1", f"{lms.url}/courses2", f"{other_host}/courses/3"):
        await xq.submit(api, url)
        await xq.put_result(api, await xq.pull(api))
    await xq.deliver(api)
    sent = {post.path: post.headers["Authorization"] for post in lms.posts}
    assert sent == {"/courses/1": "Basic ZWR4OnBAc3M=", "/courses2": None, "/courses/3": None}
