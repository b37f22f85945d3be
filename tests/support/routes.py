"""Tries each route of the route table, so that a new route needs no test of its own."""

import re

BODIES = {
    "messages.post": {"messages": [{"body": 1}]},
    "submission.create": {"type": "essay", "payload": 1},
    "lease.update": {"state": "SUCCESS", "result": "forged"},
    "claim.renew": {"ttl": 999},
    "owner.erase": {"owner": "bob"},
}
"""For routes that would do nothing with {}."""


def routes(api):
    return [route for protocol in api.node.protocols for route in protocol.routes]


def label(route):
    return f"{route.method} {route.template}"


def path_of(route, values):
    return re.sub(r"{(\w+)[^}]*}", lambda found: values.get(found[1], "x"), route.template)


async def attempt(client, route, values):
    path = path_of(route, values)
    body = BODIES.get(route.name, {}) if route.method in ("POST", "PUT", "PATCH") else None
    query = {"pop": 5} if route.name == "messages.delete" else None
    return await client.request(route.method, path, json=body, params=query)
