"""`/openapi.json`, built from the routes and the same schemas that check their requests."""

import re
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

import msgspec
from falcon.asgi import Response

from checkerq.auth import access
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Protocol, Route
from checkerq.validation import Definition, fields

_TEXT = {"type": "string"}
_VARIABLE = re.compile(r"{(\w+)(?::\w+)?}")
_COMPONENTS = {
    "schemas": {
        "Error": fields(dict.fromkeys(("title", "description", "code"), _TEXT), ["title", "code"])
    },
    "securitySchemes": {
        "basic": {"type": "http", "scheme": "basic"},
        "bearer": {"type": "http", "scheme": "bearer"},
        "token": {"type": "apiKey", "in": "header", "name": "X-Auth-Token"},
    },
}
_RESPONSES = {
    "2XX": {"description": "Done."},
    "default": {
        "description": "Refused. 429 and 503 carry Retry-After.",
        "content": {"application/json": {"schema": {"$ref": "#/components/schemas/Error"}}},
    },
}


async def describe(protocols: Sequence[Protocol], req: Request, resp: Response) -> None:
    paths: dict[str, dict[str, Any]] = {}
    for protocol in protocols:
        for route in protocol.served_routes():
            path = paths.setdefault(_VARIABLE.sub(r"{\1}", route.template), {})
            path[route.method.lower()] = _operation(protocol, route)
    document = {
        "openapi": "3.1.0",
        "info": {"title": "checkerq", "version": version("checkerq")},
        "servers": [{"url": req.base_url}],
        "security": [{name: []} for name in _COMPONENTS["securitySchemes"]],
        "paths": paths,
        "components": _COMPONENTS,
    }
    resp.content_type = "application/json"
    resp.data = msgspec.json.encode(document)


def _operation(protocol: Protocol, route: Route) -> dict[str, Any]:
    roles = access.ACCESS.get(route.name, frozenset())
    parameters = [
        _parameter("path", name, _TEXT, True) for name in _VARIABLE.findall(route.template)
    ]
    for query in filter(None, (route.query, *route.also.values())):
        parameters += [_parameter("query", name, rule) for name, rule in query.parameters.items()]
    if route.tenant:
        headers = {"X-Project-Id": _TEXT, **protocol.headers}
        parameters += [
            _parameter("header", n, r, n in protocol.headers) for n, r in headers.items()
        ]
    operation: dict[str, Any] = {
        "operationId": "_".join(
            re.findall(r"[a-z0-9]+", f"{route.method} {route.template}".lower())
        ),
        "summary": route.name,
        "description": f"For: {', '.join(sorted(roles))}.",
        "tags": [protocol.prefix],
        "parameters": parameters,
        "responses": _RESPONSES,
    }
    if roles is access.PUBLIC:
        operation["security"] = []
    if route.body is not None:
        operation["requestBody"] = {
            "required": not route.body.allows({}),
            "content": {route.media: {"schema": route.body.definition}},
        }
    return operation


def _parameter(place: str, name: str, rule: Definition, required: bool = False) -> dict[str, Any]:
    return {"in": place, "name": name, "required": required, "schema": rule}
