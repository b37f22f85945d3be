import json
import re

import pytest

from tests.support.calls import leased, ok
from tests.support.manual import example, section
from tests.support.templates import Navigator


@pytest.mark.parametrize("path", ["/checker/v1", "/checker/v1/"])
async def test_home_is_a_json_home_document(api, path):
    reply = await api.get(path)
    assert reply.headers["Content-Type"] == "application/json-home"
    hints = ok(reply)["resources"]["rel/lease"]["hints"]
    assert set(hints["accept-post"]) == {"application/json", "application/vnd.edx.xqueue+json"}


async def test_a_client_reaches_every_operation_from_home(api, receiver):
    api.headers.clear()
    call = Navigator(api, ok(await api.get("/checker/v1")))
    queue = {"queue_name": "course-v1:Org+CS1+2026/essay"}
    work = {"type": "essay", "payload": 1, "callback": receiver.url}

    ok(await call("POST", "upload-check", {"queue": queue["queue_name"], "files": {"a": 1}}), 204)
    graded, dropped = [ok(await call("POST", "submit", work, **queue), 201)["id"] for _ in range(2)]
    assert ok(await call("GET", "queue", **queue))["length"] == 2
    ok(await call("POST", "lease", wait=5, **queue), 201)
    ok(await call("PATCH", "submission-update", {"seconds": 90}, submission_id=graded), 204)
    ok(await call("POST", "heartbeat", {"checker": "one"}))
    assert ok(await call("GET", "checkers"))["checkers"]
    ok(await call("POST", "progress-report", {"command": "STARTED"}, submission_id=graded), 204)
    assert ok(await call("GET", "progress", submission_id=graded))["events"]
    result = {"state": "SUCCESS", "result": "A"}
    ok(await call("PUT", "submission-update", result, submission_id=graded), 204)
    assert ok(await call("GET", "submission", submission_id=graded, wait=5))["result"] == "A"
    ok(await call("DELETE", "submission-cancel", submission_id=dropped), 204)

    assert len(ok(await call("GET", "submissions", **queue))["submissions"]) == 2
    assert ok(await call("POST", "regrade", {"callback": False}, **queue), 201)["count"] == 1
    ok(await call("PATCH", "queue-settings", {"paused": True}, **queue), 204)
    assert ok(await call("GET", "queues"))["queues"][0]["settings"]["paused"] is True

    ok(await call("POST", "resend", submission_id=graded), 202)
    assert ok(await call("GET", "deliveries", state="failed")) == {"deliveries": []}
    ok(await call("POST", "resend-failed"), 202)
    ok(await call("PATCH", "project", {"events_queue": "events"}), 204)
    assert ok(await call("GET", "project"))["events_queue"] == "events"
    assert ok(await call("POST", "signing-key")) == ok(await call("GET", "signing-key"))

    assert ok(await call("GET", "marks", **queue))["marks"] == []
    endpoint = {"endpoint": receiver.url}
    subscription = ok(await call("POST", "subscriptions", endpoint, **queue), 201)
    assert ok(await call("GET", "subscriptions", **queue)) == {"subscriptions": [subscription]}
    one = queue | {"subscription_id": subscription["id"]}
    assert ok(await call("GET", "subscription", **one)) == subscription
    for method in ("PATCH", "PUT", "DELETE"):
        ok(await call(method, "subscription", endpoint, **one), 204)

    erasure = ok(await call("POST", "erase", {"owner": "ada"}), 202)
    assert ok(await call("GET", "erasure", erasure_id=erasure["id"]))["id"] == erasure["id"]

    ok(await call("DELETE", "queue-purge", **queue), 204)
    assert ok(await call("GET", "queue", detailed=True, **queue))["pending"] == 0
    ok(await call("DELETE", "queue-delete", **queue), 204)
    assert ok(await call("GET", "queue", detailed=True, **queue))["exists"] is False
    ok(await call("DELETE", "queue-delete", **queue), 404)

    assert call.unused == set()


async def test_the_manual_lists_every_relation_with_its_methods(api):
    rows = re.findall(
        r"(?m)^\| `(rel/.+?)` \| (.+?) \|", section("checker-api", "The home document")
    )
    resources = ok(await api.get("/checker/v1"))["resources"]
    real = {rel: set(resource["hints"]["allow"]) for rel, resource in resources.items()}
    assert {rel: set(methods.split(", ")) for rel, methods in rows} == real


async def test_the_manual_shows_a_real_lease_reply(api):
    (shown,) = json.loads(example("checker-api", '"submissions"', "json"))["submissions"]
    real = await leased(api)
    assert {k: type(v) for k, v in shown.items()} == {k: type(v) for k, v in real.items()}
