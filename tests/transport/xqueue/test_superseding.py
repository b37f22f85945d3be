from tests.support import lms as xq


async def test_a_resubmission_replaces_the_answer_in_any_queue_with_no_callback(api, lms, clock):
    await xq.submit(api, lms.url, "old", "one")
    clock.advance(1)
    await xq.submit(api, lms.url, "new", "two")
    assert await xq.pull(api, "one") is None
    assert (await xq.pull(api, "two"))["xqueue_body"] == "new"
    await xq.deliver(api)
    assert lms.posts == []


async def test_a_result_for_a_replaced_answer_is_accepted_and_dropped(api, lms):
    await xq.submit(api, lms.url, "old")
    old = await xq.pull(api)
    assert await xq.submit(api, lms.url, "new") == "1"
    assert await xq.put_result(api, old, "for old") == (0, "")
    assert await xq.put_result(api, await xq.pull(api), "for new") == (0, "")
    await xq.deliver(api)
    assert [post.grade for post in lms.posts] == ["for new"]


async def test_a_refused_resubmission_replaces_nothing(make_api, lms):
    api = await make_api({"grading.max_file_bytes": 1})
    await xq.submit(api, lms.url, "old")
    assert (await xq.try_submit(api, lms.url, "new", files={"a": b"long"}))[0] == 1
    assert (await xq.pull(api))["xqueue_body"] == "old"


async def test_another_projects_answer_is_left_alone(api, lms):
    for project in ("one", "two"):
        api.headers["X-Project-Id"] = project
        await xq.submit(api, lms.url, project)
    for project in ("one", "two"):
        api.headers["X-Project-Id"] = project
        assert (await xq.pull(api))["xqueue_body"] == project
