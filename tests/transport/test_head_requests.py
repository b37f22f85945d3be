import re

from tests.support.calls import CHECKER_QUEUE, QUEUE, ok, submit

UNSAFE = {"/xqueue/get_submission", "/xqueue/logout"}


async def test_head_answers_like_every_safe_get(api):
    submission = await submit(api)
    values = {"queue_name": "jobs", "submission_id": submission["id"]}
    routes = [route for protocol in api.node.protocols for route in protocol.routes]
    gets, heads = ({r.template for r in routes if r.method == m} for m in ("GET", "HEAD"))
    assert gets > UNSAFE
    for template in gets - heads - UNSAFE:
        path = re.sub(r"{(\w+)[^}]*}", lambda found: values.get(found[1], "x"), template)
        get, head = await api.get(path), await api.head(path)
        assert head.status_code == get.status_code, template
        assert head.headers.get("Content-Type") == get.headers.get("Content-Type"), template


async def test_head_neither_leases_nor_logs_out(api):
    await submit(api)
    for path in UNSAFE:
        assert (await api.head(path, params={"queue_name": "jobs"})).status_code == 405
    ok(await api.post(f"{CHECKER_QUEUE}/lease"), 201)


def test_head_starts_no_long_poll_and_no_stream(start_server):
    http = start_server(env={"CHECKERQ_LIMITS_MAX_WAIT": 3600}).client()
    work = {"type": "demo", "payload": 1}
    made = ok(http.post(f"{CHECKER_QUEUE}/submission", json=work), 201)
    polls = [f"{made['url']}?wait=3600", f"{made['url']}/progress?wait=3600"]
    # These share a connection, so each is answered only when the one before it has ended.
    for url in (made["progress_url"], *polls, f"{QUEUE}/stats"):
        reply = http.head(url)
        assert (reply.status_code, reply.content) == (200, b"")
