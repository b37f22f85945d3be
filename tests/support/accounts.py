"""Clients of an in-process node that has authentication on."""

import uuid

import httpx

from tests.support.replies import CheckedTransport

ACCOUNTS = {"auth": "accounts"}
PASSWORD = "correct horse"


def caller(api, headers=None, address="127.0.0.1", **options):
    """Another client of the same node. `address` is only what the node is told."""
    return httpx.AsyncClient(
        transport=CheckedTransport(api.node, client=(address, 1234)),
        base_url="http://localhost",
        headers={"Client-ID": str(uuid.uuid4()), **(headers or {})},
        **options,
    )


async def add(api, name, *roles, project="course", **fields):
    """Makes an account, and returns its key."""
    return (await api.node.accounts.add(name, project, roles or ["member"], **fields))[1]


async def signed_in(api, *roles, **fields):
    """A client with a new account's key."""
    return caller(api, {"X-Auth-Token": await add(api, uuid.uuid4().hex, *roles, **fields)})


async def status(api, headers=None, path="/v1.1/queues", **options):
    return (await caller(api, headers, **options).get(path)).status_code
