"""Each exchange of the Checker API's draft, by a client that sends only what the draft says."""

import base64

import pytest

from tests.support.calls import ok, refused

VENDOR = "application/vnd.edx.xqueue+json"
QUEUE = "/checker/v1/queue/Uni/Algo1/2026/coderesponse"
PAYLOAD = {"student": base64.b64encode(b"print(6 * 7)\n").decode(), "problem": "expect='42'"}
RESULT = {"correct": True, "score": 0.75, "msg": "<p>Three of four cases pass.</p>"}


@pytest.fixture
def http(server):
    return server.client(headers={})


def submit(http):
    return ok(
        http.post(f"{QUEUE}/submission", json={"type": "CodeResponse", "payload": PAYLOAD}), 201
    )


def test_the_walk_through(server, http):
    ok(http.post(f"{QUEUE}/lease"), 204)
    submit(http)

    status = http.get(QUEUE)
    queue = ok(status)
    assert status.headers["Content-Type"] == "application/json"
    assert int(status.headers["Content-Length"]) == len(status.content)
    assert (queue["name"], queue["length"]) == ("Uni/Algo1/2026/coderesponse", 1)
    assert ok(http.get(queue["url"])) == queue

    reply = http.post(f"{QUEUE}/lease")
    (leased,) = ok(reply, 201)["submissions"]
    assert reply.json().keys() == {"submissions"}
    url = f"{server.url}/checker/v1/submission/{leased['id']}"
    assert leased["url"] == reply.headers["Location"] == url
    assert (leased["type"], leased["state"]) == ("coderesponse", "LEASED")
    assert leased["payload"] == PAYLOAD
    assert leased["expires"] >= leased["enqueue"] + 60
    assert ok(http.get(QUEUE))["length"] == 0

    assert ok(http.patch(url, json={"state": "SUCCESS", "result": RESULT}), 204) is None
    final = ok(http.get(url))
    assert (final["state"], final["result"]) == ("SUCCESS", RESULT)
    assert final["enqueued"] == leased["enqueue"]


def test_the_reference_methods(http):
    http.headers.update({"Content-Type": VENDOR, "Accept": VENDOR})
    for _ in range(2):
        submit(http)
    reply = http.post(f"{QUEUE}/lease", json={"seconds": 600, "count": 3})
    first, second = ok(reply, 201)["submissions"]
    assert reply.headers["Content-Type"] == VENDOR

    for later in (first["expires"] + 100, first["expires"] + 200):
        ok(http.patch(first["url"], json={"expiration": later}), 204)
        assert ok(http.get(first["url"]))["expires"] == later

    refused(http.patch(first["url"], content=b"{"), 400)
    refused(http.patch(first["url"], json={"state": "SUCCESS"}), 400, "result")
    refused(http.patch(first["url"], json={"result": RESULT}), 400, "state")
    ok(http.patch(first["url"], json={"state": "ERROR", "result": {"msg": "No compiler."}}), 204)

    whole = ok(http.get(second["url"])) | {"state": "SUCCESS", "result": RESULT}
    ok(http.put(second["url"], json=whole), 204)

    for submission, state in ((first, "ERROR"), (second, "SUCCESS")):
        refused(http.patch(submission["url"], json={"state": "SUCCESS", "result": RESULT}), 409)
        assert ok(http.get(submission["url"]))["state"] == state


def test_a_name_of_any_script_and_full_length_survives_the_http_parser(http):
    name = "课程+1/" + "🐢" * 251
    body = {"type": "essay", "payload": 1}
    ok(http.post(f"/checker/v1/queue/{name}/submission", json=body), 201)
    queue = ok(http.get(f"/checker/v1/queue/{name.replace('/', '%2F')}"))
    assert (queue["name"], queue["length"]) == (name, 1)
