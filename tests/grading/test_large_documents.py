"""Payloads and results with very many values are never parsed whole, nor on the event loop."""

import json
import threading

import pytest

from checkerq import documents, json_pieces, threads
from tests.support import calls, v2
from tests.support import lms as xq
from tests.support.calls import CHECKER_QUEUE, ok, refused
from tests.support.receiver import deliver
from tests.support.stores import sqlite_only

MANY = [{}] * 2000


@pytest.fixture(autouse=True)
def _in_pieces(monkeypatch):
    monkeypatch.setattr(json_pieces, "MANY_VALUES", 500)
    monkeypatch.setattr(json_pieces, "PIECE_BYTES", 100)
    monkeypatch.setattr(threads, "INLINE_BYTES", 1000)
    cut, decode, loop, faults = json_pieces.cut, documents._decode_json, threading.get_ident(), []

    def watched_cut(data):
        faults.extend(["cut on the event loop"] * (threading.get_ident() == loop))
        return cut(data)

    def watched_decode(data):
        faults.extend(["parsed whole"] * json_pieces.has_many_values(bytes(data)))
        return decode(data)

    monkeypatch.setattr(json_pieces, "cut", watched_cut)
    monkeypatch.setattr(json_pieces, "build", None)
    monkeypatch.setattr(documents, "_decode_json", watched_decode)
    yield
    assert not faults


async def test_a_submission_and_its_result_pass_through_every_view(make_api):
    api = await make_api({"zaqar.checksums": True})
    key = {"Idempotency-Key": "k"}
    sent = await calls.submit(api, {"a": MANY, "b": 1}, headers=key)
    assert (await calls.submit(api, {"b": 1, "a": MANY}, headers=key))["id"] == sent["id"]
    page = await api.get(f"{v2.QUEUE}/messages?echo=true", headers=calls.WANTS_MSGPACK)
    assert calls.bodies(ok(page)["messages"]) == [{"a": MANY, "b": 1}]
    await calls.lease(api)
    refused(await calls.update(api, sent, state="ERROR", result=MANY), 400, "must be an object")
    wrapped = {"state": "SUCCESS", "result": {"a": MANY, "b": 1}, "ignored": MANY}
    ok(await calls.update(api, sent, submission=wrapped), 204)
    assert refused(await calls.succeed(api, sent, {"b": 1, "a": MANY}), 409)["same_result"]


async def test_a_built_in_type_checks_only_its_own_fields(api):
    held = await calls.leased(api, {"student": "", "problem": "", "x": MANY}, type="coderesponse")
    grade = {"correct": True, "score": 1, "msg": "", "x": MANY}
    refused(await calls.succeed(api, held, grade | {"msg": MANY}), 400, "result.msg must be text")
    ok(await calls.succeed(api, held, grade), 204)


@pytest.mark.parametrize(
    ("body", "said"),
    [
        (MANY, "must be an object"),
        ({"type": "t", "payload": 1, "owner": MANY}, "owner must be text"),
        ({"type": "t", "payload": MANY, "onwer": 1}, "onwer is not a known field"),
        ({"type": "t", "payload": [*MANY, float("nan")]}, "not valid JSON"),
        ({"type": "t", "payload": [*MANY, json.loads("[" * 99 + "]" * 99)]}, "100 levels"),
    ],
)
@sqlite_only
async def test_a_faulty_submission_is_still_refused(api, body, said):
    refused(await api.post(f"{CHECKER_QUEUE}/submission", content=json.dumps(body)), 400, said)


async def test_xqueue_bodies_are_translated_both_ways(api, receiver):
    info = {"x": MANY, "anonymous_student_id": "ada"}
    body = {"student_response": "", "student_info": json.dumps(info), "y": MANY}
    await xq.submit(api, receiver.url, json.dumps(body))
    (held,) = await calls.lease(api)
    assert (held["owner"], held["payload"]["student_info"]) == ("ada", info)
    ok(await calls.succeed(api, held, {"correct": True, "score": 1, "msg": "a&é", "x": MANY}), 204)
    await deliver(api)
    assert b"%22msg%22%3A%22a%26%C3%A9%22" in receiver.received[0].body
