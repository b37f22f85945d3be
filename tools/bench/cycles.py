"""The cycles that a connection repeats. Each returns how many messages it completed."""

import itertools
import json
from collections.abc import Awaitable, Callable
from urllib.parse import quote, urlencode

import msgspec

from tools.bench.http import Connection, Failed, Lms

Cycle = Callable[[Connection, str], Awaitable[int]]

BODY = {"text": "x" * 1013}
"""This body is 1,024 bytes long when encoded as JSON."""

_TERMS = b'{"ttl":300,"grace":60}'
_ONE = msgspec.json.encode({"messages": [{"ttl": 3600, "body": BODY}]})
_TWENTY = msgspec.json.encode({"messages": [{"ttl": 3600, "body": BODY}] * 20})
_SUBMISSION = msgspec.json.encode({"type": "benchmark", "payload": BODY})
_ANSWER = urlencode({"xqueue_body": json.dumps({"student_response": BODY["text"]})})
_GRADE = urlencode({"xqueue_body": json.dumps({"correct": True, "score": 1, "msg": "Good"})})
_learners = itertools.count()


async def plain(http: Connection, queue: str) -> int:
    """Post one message, claim one, delete it."""
    await http.call("POST", f"/v1.1/queues/{queue}/messages", _ONE, (201,))
    claim = await http.call("POST", f"/v1.1/queues/{queue}/claims?limit=1", _TERMS, (201, 204))
    if claim.status == 204:
        return 0
    await http.call("DELETE", claim.json()["messages"][0]["href"], expect=(204,))
    return 1


async def batch(http: Connection, queue: str) -> int:
    """Post 20 messages, claim 20, delete them in one call."""
    await http.call("POST", f"/v1.1/queues/{queue}/messages", _TWENTY, (201,))
    claim = await http.call("POST", f"/v1.1/queues/{queue}/claims?limit=20", _TERMS, (201, 204))
    if claim.status == 204:
        return 0
    ids = [message["id"] for message in claim.json()["messages"]]
    await http.call("DELETE", f"/v1.1/queues/{queue}/messages?ids={','.join(ids)}", expect=(204,))
    return len(ids)


async def checker(http: Connection, queue: str) -> int:
    """Submit, lease and post a result through the Checker API."""
    await http.call("POST", f"/checker/v1/queue/{queue}/submission", _SUBMISSION, (201,))
    lease = await http.call("POST", f"/checker/v1/queue/{queue}/lease", expect=(201, 204))
    if lease.status == 204:
        return 0
    leased = lease.json()["submissions"][0]
    result = {"state": "SUCCESS", "result": {"score": 1}, "lease": leased["lease"]}
    path = f"/checker/v1/submission/{leased['id']}"
    await http.call("PATCH", path, msgspec.json.encode(result), (204,))
    return 1


async def xqueue(http: Connection, queue: str) -> int:
    """Submit, pull and put a result through XQueue's routes. The grade goes to `Lms`."""
    url = f"{Lms.url}/{next(_learners)}"
    header = json.dumps({"lms_callback_url": url, "lms_key": "key", "queue_name": queue})
    await _xqueue(http, "POST", "submit/", f"xqueue_header={quote(header)}&{_ANSWER}")
    pulled = (await http.call("GET", f"/xqueue/get_submission/?queue_name={queue}")).json()
    if pulled["return_code"]:
        return 0
    ticket = msgspec.json.decode(pulled["content"])["xqueue_header"]
    await _xqueue(http, "POST", "put_result/", f"xqueue_header={quote(ticket)}&{_GRADE}")
    return 1


async def _xqueue(http: Connection, method: str, route: str, form: str) -> None:
    media = "application/x-www-form-urlencoded"
    reply = await http.call(method, f"/xqueue/{route}", form.encode(), media=media)
    if reply.json()["return_code"]:
        raise Failed(f"{route} gave {reply.body!r}")


CYCLES: dict[str, Cycle] = {"plain": plain, "batch": batch, "checker": checker, "xqueue": xqueue}
