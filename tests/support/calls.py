"""The steps that API tests take on their way to the one that they are about."""

import msgpack

QUEUE = "/v1.1/queues/jobs"
CHECKER_QUEUE = "/checker/v1/queue/jobs"
JSON = {"Content-Type": "application/json"}
MSGPACK = {"Content-Type": "application/x-msgpack"}
WANTS_MSGPACK = {"Accept": "application/x-msgpack"}
DAY = 86_400


def ok(response, status=200):
    """The reply's document, once its status is known to be right."""
    assert response.status_code == status, response.text
    if not response.content:
        return None
    if response.headers["Content-Type"] == "application/x-msgpack":
        return msgpack.unpackb(response.content, strict_map_key=False)
    return response.json()


def refused(response, status, *words):
    """The error document, once it is known to be well formed and to hold these words."""
    error = ok(response, status)
    assert response.headers["Content-Type"] == "application/json"
    assert all(isinstance(error[key], str) for key in ("title", "description", "code"))
    for word in words:
        assert str(word) in error["description"]
    return error


def bodies(messages):
    return [message["body"] for message in messages]


def payloads(submissions):
    return [submission["payload"] for submission in submissions]


async def post(api, *contents, queue=QUEUE, **fields):
    """Returns the messages' paths."""
    batch = {"messages": [{"body": body, **fields} for body in contents]}
    return ok(await api.post(f"{queue}/messages", json=batch), 201)["resources"]


async def listed(api, queue=QUEUE, **params):
    reply = await api.get(f"{queue}/messages", params={"echo": "true", **params})
    return ok(reply)["messages"]


async def claim(api, limit=None, queue=QUEUE, **terms):
    """Returns the claim's URL and its messages: (None, []) if there were none."""
    params = {"limit": limit} if limit else None
    reply = await api.post(f"{queue}/claims", params=params, json=terms)
    if reply.status_code == 204:
        return None, []
    messages = ok(reply, 201)["messages"]
    return reply.headers["Location"], messages


async def stats(api, queue=QUEUE):
    return ok(await api.get(f"{queue}/stats"))["messages"]


async def queue_names(api):
    return [queue["name"] for queue in ok(await api.get("/v1.1/queues"))["queues"]]


async def submit(api, payload="work", queue=CHECKER_QUEUE, headers=None, **fields):
    body = {"type": "essay", "payload": payload, **fields}
    return ok(await api.post(f"{queue}/submission", json=body, headers=headers), 201)


async def lease(api, queue=CHECKER_QUEUE, **terms):
    reply = await api.post(f"{queue}/lease", json=terms)
    return [] if reply.status_code == 204 else ok(reply, 201)["submissions"]


async def leased(api, payload="work", **fields):
    """Submits to an empty queue, and leases that."""
    await submit(api, payload, **fields)
    (submission,) = await lease(api)
    return submission


async def read(api, submission):
    return ok(await api.get(submission["url"]))


async def update(api, submission, /, **fields):
    return await api.patch(submission["url"], json=fields)


async def succeed(api, submission, result="fine", **fields):
    return await update(api, submission, state="SUCCESS", result=result, **fields)


async def length(api, queue=CHECKER_QUEUE):
    return ok(await api.get(queue))["length"]
