"""The steps that tests of suspending, removing and erasing share."""

import sqlite3
from contextlib import closing

import bson
from pymongo import MongoClient

from checkerq.core.tasks import SETTLING_SECONDS
from tests.support.accounts import caller
from tests.support.calls import ok

ADMIN = "/admin/v1"


def tenant(api, project):
    """A client of an open server that acts in this project."""
    client = caller(api, {"X-Project-Id": project})
    client.node = api.node
    return client


async def run(runner):
    """An in-process node runs no background duty by itself."""
    while await runner.run_once():
        pass


async def finish(runner, clock):
    """Runs a task that waits once for the other servers."""
    await run(runner)
    clock.advance(SETTLING_SECONDS)
    await run(runner)


async def suspend(api, project="default", **body):
    ok(await api.put(f"{ADMIN}/suspension/{project}", json=body), 204)
    await run(api.node.tenancy.suspension)


async def resume(api, project="default"):
    ok(await api.delete(f"{ADMIN}/suspension/{project}"), 204)
    await run(api.node.tenancy.suspension)


async def shown(api, project="default"):
    return ok(await api.get(f"{ADMIN}/project/{project}"))


async def audit(api, **query):
    return ok(await api.get(f"{ADMIN}/audit", params=query))["records"]


def raw_rows(uri):
    """Each row or document of a database with its table's name, read without the product."""
    if uri.startswith("sqlite://"):
        with closing(sqlite3.connect(uri.removeprefix("sqlite://"))) as db:
            tables = db.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
            return [
                (table, b" ".join(v if isinstance(v, bytes) else str(v).encode() for v in row))
                for (table,) in tables
                for row in db.execute(f"SELECT * FROM {table}")
            ]
    with MongoClient(uri) as client:
        db = client.get_default_database()
        names = db.list_collection_names(filter={"type": "collection"})
        return [(name, bson.encode(document)) for name in names for document in db[name].find()]


def traces(uris, *words):
    rows = [row for uri in uris for row in raw_rows(uri)]
    return [(table, row) for table, row in rows if any(word.encode() in row for word in words)]
