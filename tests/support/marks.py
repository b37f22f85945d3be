"""The steps that tests of marks share."""

import csv
import io

from tests.support import calls
from tests.support.calls import CHECKER_QUEUE, ok


async def graded(api, owner, result, queue=CHECKER_QUEUE, *, private=None, **fields):
    """Submits to a queue in which nothing waits, and grades that. A number is the score."""
    submission = await calls.submit(api, queue=queue, owner=owner, **fields)
    await grade_next(api, result, queue, private=private)
    return submission


async def grade_next(api, result, queue=CHECKER_QUEUE, **fields):
    (leased,) = await calls.lease(api, queue)
    result = {"score": result} if isinstance(result, int | float) else result
    ok(await calls.succeed(api, leased, result, **fields), 204)
    return leased


async def regrade(api, **selection):
    return ok(await api.post(f"{CHECKER_QUEUE}/regrade", json=selection), 201)["ids"]


async def configure(api, queue=CHECKER_QUEUE, **settings):
    ok(await api.patch(queue, json=settings), 204)


async def marks(api, queue=CHECKER_QUEUE, **query):
    return ok(await api.get(f"{queue}/marks", params=query))["marks"]


async def column(api, field="score", **query):
    return {mark["owner"]: mark.get(field) for mark in await marks(api, **query)}


async def table(api, queue=CHECKER_QUEUE, **query):
    reply = await api.get(f"{queue}/marks", params={"format": "csv", **query})
    assert reply.status_code == 200, reply.text
    return list(csv.reader(io.StringIO(reply.content.decode("utf-8-sig"), newline="")))
