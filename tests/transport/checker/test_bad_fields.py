import pytest

from tests.support import calls
from tests.support.calls import CHECKER_QUEUE, ok, refused
from tests.support.stores import sqlite_only

pytestmark = pytest.mark.slow  # Each of the many cases builds an application.

SUBMIT = f"{CHECKER_QUEUE}/submission"
WORK = {"type": "essay", "payload": 1}


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ({"payload": 1}, ["type"]),
        ({"type": "essay"}, ["payload"]),
        (WORK | {"type": ""}, ["type", 64]),
        (WORK | {"type": 7}, ["type"]),
        (WORK | {"owner": "o" * 257}, ["owner", 256]),
        (WORK | {"priority": True}, ["priority", 9]),
        (WORK | {"priority": 10**40}, ["priority", 9]),
        (WORK | {"priority": 1.5}, ["priority", 9]),
        (WORK | {"supersede_key": ["k"]}, ["supersede_key"]),
        (WORK | {"requires": ["c"]}, ["requires"]),
        (WORK | {"requires": {"env": {"c": 1}}}, ["requires.env"]),
        (WORK | {"requires": {"env": []}}, ["requires.env"]),
        (WORK | {"requires": {"env": [None]}}, ["requires.env[0]"]),
        (WORK | {"requires": {"k" * 600: 1}}, ["requires", 512]),
        (WORK | {"callback": ""}, ["callback", 4096]),
        (WORK | {"callback": "/relative"}, ["callback", "http"]),
        (WORK | {"files": ["a"]}, ["files", "Base64"]),
        (WORK | {"files": {"a": "?"}}, ["files.a", "Base64"]),
        (WORK | {"files": {"": ""}}, ["name", 255]),
        (WORK | {"priorty": 1}, ["priorty", "priority"]),
    ],
)
@sqlite_only
async def test_a_bad_submission_is_explained_and_not_stored(api, body, words):
    refused(await api.post(SUBMIT, json=body), 400, *words)
    assert await calls.queue_names(api) == []


@pytest.mark.parametrize("key", ["", "k" * 257], ids=["empty", "long"])
@sqlite_only
async def test_a_bad_idempotency_key_is_refused(api, key):
    reply = await api.post(SUBMIT, json=WORK, headers={"Idempotency-Key": key})
    refused(reply, 400, "Idempotency-Key", 256)


@pytest.mark.parametrize(
    ("field", "limit", "values"),
    [
        ("seconds", 43_200, [0, 0.5, -1, 43_201, True, "60", 10**40, 10**400]),
        ("count", 20, [0, 21, 1.5, True, "1", 10**40]),
        ("wait", 60, [-1, 61, True, "1", 10**40]),
        ("checker", 128, ["", "c" * 129, 7]),
        ("capabilities", 32, [["c"], "c", {str(n): n for n in range(33)}]),
    ],
)
@sqlite_only
async def test_bad_lease_terms_are_explained_and_lease_nothing(api, field, limit, values):
    await calls.submit(api)
    for value in values:
        refused(await api.post(f"{CHECKER_QUEUE}/lease", json={field: value}), 400, field, limit)
    assert await calls.length(api) == 1


@pytest.mark.parametrize("method", ["PATCH", "PUT"])
@pytest.mark.parametrize(
    ("body", "words"),
    [
        ({}, ["state", "expires"]),
        ({"state": "SUCCESS"}, ["result"]),
        ({"state": "ERROR", "result": None}, ["result"]),
        ({"state": "ERROR", "result": "text"}, ["result", "object"]),
        ({"result": {}}, ["state"]),
        ({"state": "PENDING", "result": {}}, ["state"]),
        ({"state": "EXPIRED"}, ["state", "SUCCESS"]),
        ({"state": ["SUCCESS"], "result": {}}, ["state", "SUCCESS"]),
        ({"state": "PENDING", "error": {}}, ["error"]),
        ({"seconds": True}, ["seconds", 43_200]),
        ({"seconds": 10**40}, ["seconds", 43_200]),
        ({"expires": "soon"}, ["expires"]),
        ({"expiration": 10**400}, ["expiration", 43_200]),
        ({"seconds": 5, "lease": 7}, ["lease"]),
        ({"seconds": 5, "result_files": {"log": ""}}, ["Files", "result"]),
        ({"state": "SUCCESS", "result": 1, "result_files": {"log": "?"}}, ["result_files.log"]),
    ],
)
@sqlite_only
async def test_a_bad_update_is_explained_and_changes_nothing(api, method, body, words):
    submission = await calls.leased(api)
    before = await calls.read(api, submission)
    refused(await api.request(method, submission["url"], json=body), 400, *words)
    assert await calls.read(api, submission) == before


@pytest.mark.parametrize("wait", ["-1", "61", "soon", "nan"])
@sqlite_only
async def test_a_bad_wait_parameter_is_refused(api, wait):
    submission = await calls.submit(api)
    refused(await api.get(f"{submission['url']}?wait={wait}"), 400, "wait", 60)
    refused(await api.post(f"{CHECKER_QUEUE}/lease?wait={wait}"), 400, "wait", 60)


@pytest.mark.parametrize("unknown", ["junk", "0" * 40, "%00", "%FF", "{prefix}ffffffff"])
async def test_an_unknown_submission_is_not_found(api, unknown):
    real = (await calls.submit(api))["id"]
    url = f"/checker/v1/submission/{unknown.format(prefix=real[:-8])}"
    for method in ("GET", "PATCH", "PUT", "DELETE"):
        refused(await api.request(method, url, json={"seconds": 5}), 404)


async def test_the_size_count_and_time_limits_are_configurable(make_api):
    api = await make_api(
        {
            "grading.max_submission_bytes": 300,
            "grading.max_result_bytes": 400,
            "grading.max_lease_count": 2,
            "grading.max_lease_seconds": 90,
        }
    )
    refused(await api.post(SUBMIT, json=WORK | {"payload": "x" * 300}), 413, 300)
    refused(await api.post(f"{CHECKER_QUEUE}/lease", json={"count": 3}), 400, "count", 2)
    submission = await calls.leased(api)
    refused(await calls.update(api, submission, seconds=91), 400, "seconds", 90)
    refused(await calls.succeed(api, submission, "x" * 400), 413, 400)
    ok(await calls.succeed(api, submission, "x" * 350), 204)
