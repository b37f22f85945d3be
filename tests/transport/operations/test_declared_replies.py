"""The `api` fixture checks each reply against the document. This shows that the check can fail, and
that it is given every reply that the document declares."""

import httpx
import pytest

from checkerq.transport.zaqar.metadata import PATCH_MEDIA_TYPE
from tests.support import calls, replies
from tests.support.calls import CHECKER_QUEUE, ok

CHECKER, ADMIN = "/checker/v1", "/admin/v1"
SUBMIT = f"{CHECKER}/queue/{{queue_name}}/submission"


@pytest.fixture
def store_uri(tmp_path):
    return f"sqlite://{tmp_path}/store.db"


def without(document, field):
    return {name: value for name, value in document.items() if name != field}


@pytest.mark.parametrize(
    ("fault", "complaint"),
    [
        (lambda good: {"json": good | {"extra": 1}}, "'extra' was unexpected"),
        (lambda good: {"json": good | {"files": [good["files"][0] | {"extra": 1}]}}, "'extra'"),
        (lambda good: {"json": without(good, "state")}, '"state" is a required'),
        (lambda good: {"json": good | {"enqueued": "today"}}, "enqueued"),
        (lambda good: {"json": good | {"reason": "boredom"}}, "boredom"),
        (lambda good: {"status_code": 200}, "gave 200, which is not declared"),
        (lambda good: {"headers": {}}, "Location"),
        (lambda good: {"headers": {"Location": "/", "Content-Type": "text/html"}}, "text/html"),
        (lambda good: {"request": httpx.Request("PUT", "/")}, "has no Operation"),
    ],
)
async def test_a_reply_that_differs_from_its_description_fails(api, fault, complaint):
    good = await calls.submit(api, files={"a.py": ""})
    parts = {"status_code": 201, "json": good, "headers": {"Location": good["url"]}}
    parts["request"] = httpx.Request("POST", "/")
    contract = replies.contract_of(api.node)
    contract.check(SUBMIT, httpx.Response(**parts))
    with pytest.raises(AssertionError, match=complaint):
        contract.check(SUBMIT, httpx.Response(**parts | fault(good)))


async def test_the_fixture_checks_what_a_route_returns(api, monkeypatch):
    monkeypatch.setattr("checkerq.transport.checker.queues.render_queue", lambda *_: {"name": 1})
    with pytest.raises(AssertionError, match=r"GET /checker/v1/queue/{queue_name} gave 200: at"):
        await api.get(CHECKER_QUEUE)


async def test_every_declared_reply_is_really_given(api, tmp_path, receiver):
    """A new operation needs a call in one of the functions below."""
    described, given = replies.operations(ok(await api.get("/openapi.json"))), set()

    async def note(reply):
        request = reply.request
        given.add((f"{request.method} {replies.path_of(api.node, request)}", reply.status_code))

    api.event_hooks["response"].append(note)
    endpoint = f"http://127.0.0.1:{receiver.port}/"
    await use_grading(api, endpoint)
    await use_checker_queues(api, endpoint)
    await use_xqueue(api)
    await use_only_v2(api, endpoint)
    for version in ("/v1.1", "/v2"):
        await use_messages(api, version)
        await use_pools(api, version, f"sqlite://{tmp_path}/pool.db")
    await use_admin(api, f"sqlite://{tmp_path}/other.db")
    await use_server(api)
    declared = {
        (label, int(status))
        for label, operation in described.items()
        for status in operation["responses"]
        # Only a server with accounts sends XQueue's clients to log in.
        if status < "400" and status != "302" and not operation["operationId"].endswith("_head")
    }
    assert sorted(declared - given) == []


async def use_grading(api, endpoint):
    await api.post(f"{CHECKER}/upload-check", json={"files": {"a.py": 1}})
    submitted = await calls.submit(api, owner="ada", files={"a.py": "AA=="}, callback=endpoint)
    (held,) = await calls.lease(api, checker="c1")
    await calls.lease(api)
    await api.post(f"{CHECKER}/heartbeat", json={"checker": "c1"})
    await api.get(f"{CHECKER}/checker")
    await api.post(f"{held['url']}/progress", json={"command": "STARTED"})
    await api.put(held["url"], json={"seconds": 60})
    await calls.succeed(api, held, {"score": 1})
    for url in (held["url"], f"{held['url']}/progress", submitted["progress_url"]):
        await api.get(url)
    for url in (held["files"][0]["url"], f"{CHECKER_QUEUE}/submission", f"{CHECKER_QUEUE}/marks"):
        await api.get(url)
    await api.get(f"{CHECKER}/delivery", params={"state": "pending"})
    await api.post(f"{held['url']}/resend")
    await api.post(f"{CHECKER}/delivery/resend")
    await api.delete((await calls.submit(api))["url"])
    for dry_run in (True, False):
        await api.post(f"{CHECKER_QUEUE}/regrade", json={"dry_run": dry_run})
        erasure = await api.post(f"{CHECKER}/erasure", json={"owner": "bo", "dry_run": dry_run})
    await api.get(erasure.headers["Location"])


async def use_checker_queues(api, endpoint):
    for path in ("", "/queue", "/queue/jobs", "/project", "/project/signing-key"):
        await api.get(CHECKER + path)
    await api.patch(f"{CHECKER}/project", json={"events_queue": None})
    await api.post(f"{CHECKER}/project/signing-key")
    made = ok(await api.post(f"{CHECKER_QUEUE}/subscription", json={"endpoint": endpoint}), 201)
    await api.get(f"{CHECKER_QUEUE}/subscription")
    for method in ("GET", "PATCH", "PUT", "DELETE"):
        await api.request(method, made["url"], json={"endpoint": endpoint})
    await api.delete(f"{CHECKER_QUEUE}/submission")
    for queue in (CHECKER_QUEUE, f"{CHECKER_QUEUE}/marks"):
        await api.patch(queue, json={"paused": True})
        await api.delete(queue)


async def use_xqueue(api):
    """A refusal has the same status and schema as a success, so the forms may be empty."""
    for method in ("GET", "POST", "PUT", "PATCH", "DELETE"):
        await api.request(method, "/xqueue/login")
    for path in ("logout", "submit", "put_result"):
        await api.get(f"/xqueue/{path}")
        await api.post(f"/xqueue/{path}")
    for path in ("status", "get_queuelen", "get_submission"):
        await api.get(f"/xqueue/{path}", params={"queue_name": "jobs"})


async def use_messages(api, version):
    queue = f"{version}/queues/plain"
    await api.put(queue)
    await api.put(queue)
    await calls.claim(api, queue=queue)
    first, second, _ = await calls.post(api, 1, 2, 3, queue=queue)
    for url in (version, f"{version}/queues", queue, f"{queue}/stats", f"{queue}/messages", first):
        await api.get(url)
    claim, _ = await calls.claim(api, queue=queue)
    for method in ("GET", "PATCH", "DELETE"):
        await api.request(method, claim)
    await api.delete(first)
    await api.delete(f"{queue}/messages", params={"ids": second.rpartition("/")[2]})
    await api.delete(f"{queue}/messages", params={"pop": 1})
    await api.delete(queue)


async def use_only_v2(api, endpoint):
    queue = "/v2/queues/copied"
    made = await api.post(f"{queue}/subscriptions", json={"subscriber": endpoint})
    await api.get(f"{queue}/subscriptions")
    await api.put(f"{made.headers['Location']}/confirm", json={"confirmed": True})
    for method in ("GET", "PATCH", "DELETE"):
        await api.request(method, made.headers["Location"], json={"ttl": 600})
    await api.head(queue)
    await api.patch(queue, json=[], headers={"Content-Type": PATCH_MEDIA_TYPE})
    for action in ("share", "purge", "redrive"):
        await api.post(f"{queue}/{action}")


async def use_pools(api, version, uri):
    pool, flavor = f"{version}/pools/east", f"{version}/flavors/fast"
    for url, body in ((pool, {"uri": uri, "weight": 0}), (flavor, {"pool": "east"})):
        await api.put(url, json=body)
        await api.patch(url, json=body)
        await api.get(url, params={"detailed": "true"})
        await api.get(url.rpartition("/")[0])
    await api.get(f"{version}/health")
    await api.get(f"{version}/ping", headers={"X-Forwarded-For": "127.0.0.1"})
    await api.delete(flavor)
    await api.delete(pool)


async def use_admin(api, uri):
    submitted = await calls.submit(api)
    await api.put("/v2/pools/west", json={"uri": uri, "weight": 0})
    for method in ("POST", "GET", "DELETE"):
        await api.request(method, f"{ADMIN}/queue/jobs/move", json={"pool": "west"})
    for method in ("POST", "GET"):
        await api.request(method, f"{ADMIN}/pool/west/drain")
    await api.post(f"{ADMIN}/account", json={"name": "cy", "project": "p", "roles": ["reader"]})
    await api.post(f"{ADMIN}/account/cy/rotate")
    for method in ("PATCH", "GET", "DELETE"):
        await api.request(method, f"{ADMIN}/quota/p", json={"queues": 1})
    await api.put(f"{ADMIN}/suspension/p")
    for path in ("", "/account", "/account/cy", "/project", "/project/p", "/attention", "/audit"):
        await api.get(ADMIN + path)
    await api.get(f"{ADMIN}/submission/{submitted['id']}")
    for path in ("suspension/p", "account/cy", "project/default"):
        await api.delete(f"{ADMIN}/{path}")
    await api.get(f"{ADMIN}/removal/default")


async def use_server(api):
    for path in ("/", "/metrics", "/openapi.json", "/console"):
        await api.get(path)
    for path in ("/console/", "/console/main.js"):
        await api.get(path, headers={"If-None-Match": (await api.get(path)).headers["ETag"]})
