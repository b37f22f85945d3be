import base64
import json
import math

import pytest

from tests.support import calls
from tests.support.calls import CHECKER_QUEUE, leased, ok, read, refused
from tests.support.stores import sqlite_only

PAYLOAD = {"student": "cHJpbnQoMSk=", "problem": "any text"}
RESULT = {"correct": True, "score": 1, "msg": "<p>Good</p>"}


@pytest.mark.parametrize(
    "student", ["", "cHJpbnQoMSk=", base64.encodebytes(bytes(range(99))).decode()]
)
async def test_the_answer_is_base64_which_may_be_wrapped(api, student):
    payload = PAYLOAD | {"student": student}
    assert (await leased(api, payload, type="coderesponse"))["payload"] == payload


@pytest.mark.parametrize(
    ("payload", "field"),
    [
        ("text", "payload"),
        ({"problem": ""}, "payload.student"),
        ({"student": ""}, "payload.problem"),
        (PAYLOAD | {"student": "print(1)"}, "payload.student"),
        (PAYLOAD | {"student": "é"}, "payload.student"),
        (PAYLOAD | {"student": 7}, "payload.student"),
        (PAYLOAD | {"problem": {}}, "payload.problem"),
    ],
)
@sqlite_only
async def test_a_bad_payload_is_refused_whatever_the_case_of_the_type(api, payload, field):
    body = {"type": "CodeResponse", "payload": payload}
    refused(await api.post(f"{CHECKER_QUEUE}/submission", json=body), 400, field)
    assert await calls.queue_names(api) == []


@pytest.mark.parametrize(
    "extra", [{"score": 0.5}, {"score": -2}, {"score": 10**400}, {"cases": [1]}]
)
@sqlite_only
async def test_any_finite_score_and_further_fields_are_accepted(api, extra):
    submission = await leased(api, PAYLOAD, type="coderesponse")
    ok(await calls.succeed(api, submission, RESULT | extra), 204)
    assert (await read(api, submission))["result"] == RESULT | extra


@pytest.mark.parametrize(
    ("result", "field"),
    [
        (RESULT | {"score": "1.0"}, "result.score"),
        (RESULT | {"score": math.nan}, "result.score"),
        (RESULT | {"score": math.inf}, "result.score"),
        (RESULT | {"score": True}, "result.score"),
        (RESULT | {"correct": 1}, "result.correct"),
        (RESULT | {"msg": None}, "result.msg"),
        ({"correct": True, "msg": ""}, "result.score"),
        ([RESULT], "result"),
    ],
)
@sqlite_only
async def test_a_bad_result_is_refused_and_the_lease_stays_alive(api, result, field):
    submission = await leased(api, PAYLOAD, type="coderesponse")
    body = json.dumps({"state": "SUCCESS", "result": result})
    refused(await api.patch(submission["url"], content=body), 400, field)
    assert (await read(api, submission))["state"] == "LEASED"
    ok(await calls.succeed(api, submission, RESULT, lease=submission["lease"]), 204)


async def test_an_error_result_may_be_any_object(api):
    submission = await leased(api, PAYLOAD, type="coderesponse")
    ok(await calls.update(api, submission, state="ERROR", result={"score": "none"}), 204)
