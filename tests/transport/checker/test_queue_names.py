from urllib.parse import quote

import pytest

from tests.support.calls import lease, length, ok, payloads, queue_names, refused, submit
from tests.support.stores import sqlite_only

QUEUES = "/checker/v1/queue/"


@pytest.mark.parametrize(
    "name",
    [
        "course-v1:Org+CS1+2026/coderesponse",
        "a/b/c/problem1.1",
        "Введение/задача 2",
        "50%/a%2Fb?c=d#e&{f}",
        "lease",
        "submission",
        "a/lease/b",
        "a/release",
        "é" * 256,
    ],
    ids=lambda name: name[:40],
)
async def test_a_name_is_the_same_queue_with_raw_or_encoded_slashes(api, name):
    raw, encoded = QUEUES + quote(name, safe="/+:"), QUEUES + quote(name, safe="")
    await submit(api, "raw", raw)
    await submit(api, "encoded", encoded)
    for path in (raw, encoded):
        expected = {"name": name, "url": f"http://localhost{encoded}", "length": 2}
        assert ok(await api.get(path)) == expected
    assert payloads(await lease(api, encoded) + await lease(api, raw)) == ["raw", "encoded"]


@pytest.mark.parametrize(("one", "other"), [("a+b", "a%20b"), ("a", "A"), ("a/b", "a%252Fb")])
async def test_names_that_look_alike_are_different_queues(api, one, other):
    await submit(api, queue=QUEUES + one)
    assert await length(api, QUEUES + other) == 0


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("a/lease", "/lease"),
        ("a%2Flease", "/lease"),
        ("a/submission", "/submission"),
        ("a%2Fsubscription", "/subscription"),
        ("a/subscription/7", "/subscription/7"),
        ("a//b", "empty"),
        ("%2Fa", "empty"),
        ("a%2F..%2Fb", ".."),
        ("a%00b", "control"),
        ("a%0D%0Ab", "control"),
        ("a%FFb", "UTF-8"),
        pytest.param("q" * 257, 256, id="too long"),
    ],
)
@sqlite_only
async def test_an_ambiguous_or_unusable_name_is_refused(api, name, cause):
    body = {"type": "essay", "payload": 1}
    refused(await api.post(f"{QUEUES}{name}/submission", json=body), 400, "name", cause)
    assert await queue_names(api) == []


async def test_an_unknown_queue_reads_as_empty_until_the_first_submission_creates_it(api):
    assert await length(api) == 0
    assert await lease(api) == []
    assert await queue_names(api) == []
    await submit(api)
    assert await queue_names(api) == ["jobs"]
