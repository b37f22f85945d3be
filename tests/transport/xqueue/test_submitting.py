import json

from tests.support import lms as xq
from tests.support.lms import envelope

URL = "http://127.0.0.1/never-graded"


async def test_the_reply_counts_what_waits_as_text_and_the_length_as_a_number(api):
    assert await xq.length(api) == 0
    assert [await xq.submit(api, f"{URL}/{n}") for n in range(2)] == ["1", "2"]
    assert await xq.length(api) == 2


async def test_the_length_leaves_out_live_leases_but_not_lapsed_ones(api, clock):
    await xq.submit(api, URL)
    await xq.pull(api)
    assert await xq.length(api) == 0
    clock.advance(61)
    assert await xq.length(api) == 1


async def test_each_route_has_its_own_words_for_a_wrong_call(api):
    for route, reply in {
        "status": (0, "OK"),
        "submit": (1, "Queue requests should use HTTP POST"),
        "put_result": (1, "'put_result' must use HTTP POST"),
        "get_queuelen": (1, "'get_queuelen' must provide parameter 'queue_name'"),
        "get_submission": (1, "'get_submission' must provide parameter 'queue_name'"),
    }.items():
        assert envelope(await api.get(f"/xqueue/{route}/")) == reply
        assert envelope(await api.get(f"/xqueue/{route}")) == reply


async def test_an_incomplete_request_is_refused_and_queues_nothing(api):
    whole = json.loads(xq.header(URL))
    headers = ["", "[]", "{", "[" * 5000, xq.header(None), xq.header(URL, 7)]
    headers += [xq.header(URL, padding="x" * 20_000), xq.header(URL, "\ud800")]
    headers += [json.dumps({k: v for k, v in whole.items() if k != gone}) for gone in whole]
    good = {"xqueue_header": xq.header(URL), "xqueue_body": "work"}
    requests = [{"data": {**good, "xqueue_header": header}} for header in headers]
    requests += [{"data": {name: value}} for name, value in good.items()] + [{"json": good}, {}]
    for request in requests:
        reply = envelope(await api.post("/xqueue/submit/", **request))
        assert reply == (1, "Queue request has invalid format"), request
    assert await xq.length(api) == 0


async def test_a_callback_that_could_never_be_sent_is_refused(api):
    for url in ("", "localhost/score_update", "ftp://127.0.0.1/", "http://a:b@127.0.0.1/"):
        code, content = await xq.try_submit(api, url)
        assert (code, content.split()[0]) == (1, "lms_callback_url")
    assert await xq.length(api) == 0


async def test_a_body_reaches_the_grader_unchanged(api):
    queue = "Org-6.00x/week 1+é"
    odd_student = json.dumps({"anonymous_student_id": "$a.\0\n" * 100})
    bodies = ["", "\0🎉 &=+%41\r\n", "{ }", xq.answer("\ud800"), "x" * 2_000_000]
    for body in [*bodies, xq.answer(token="t"), xq.answer(student_info=odd_student)]:
        await xq.submit(api, URL, body, queue)
        pulled = await xq.pull(api, queue)
        assert (pulled["xqueue_body"], pulled["xqueue_files"]) == (body, "{}")


async def test_files_are_known_by_their_field_and_the_last_of_a_name_is_kept(api):
    form = {"xqueue_header": xq.header(URL), "xqueue_body": ""}
    names = [("a.py", b"old"), ("a.py", b"new"), ("src/b; c.py", b""), ('say "hi"', b"\0\xff")]
    parts = [(name, ("ignored", data)) for name, data in names]
    xq.accepted(envelope(await api.post("/xqueue/submit/", data=form, files=parts)))
    expected = {"a.py": b"new", "src/b; c.py": b"", "say %22hi%22": b"\0\xff"}
    assert await xq.downloads(api, await xq.pull(api)) == expected


async def test_a_file_sent_again_has_its_new_bytes(api):
    for data in (b"first", b"second"):
        await xq.submit(api, URL, files={"a.py": data})
        assert await xq.downloads(api, await xq.pull(api)) == {"a.py": data}
