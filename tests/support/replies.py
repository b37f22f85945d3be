"""Checks replies against `/openapi.json`, more strictly than the document itself does.

The published schemas allow fields and words that a later release may add. Here those fail, so
that none is added without its schema.
"""

import json
from functools import cache

import httpx
import jsonschema_rs
import msgpack

from checkerq.transport.operations import openapi

_UNROUTED = {"responses": {"4XX": {"$ref": "#/components/responses/Refused"}}}
_contracts = {}


class CheckedTransport(httpx.ASGITransport):
    """Calls a node in this process, and fails if a reply is not as the node describes it."""

    async def handle_async_request(self, request):
        reply = await super().handle_async_request(request)
        if request.method != "OPTIONS":
            body = b"".join([chunk async for chunk in reply.stream])
            copy = httpx.Response(
                reply.status_code, headers=reply.headers, content=body, request=request
            )
            contract_of(self.app).check(path_of(self.app, request), copy)
        return reply


def operations(document):
    """Each operation of an OpenAPI document, by a label such as "GET /metrics"."""
    return {
        f"{method.upper()} {path}": operation
        for path, methods in document["paths"].items()
        for method, operation in methods.items()
    }


def contract_of(node):
    """Settings decide which routes a node has, and do not change the routes' replies."""
    key = tuple(len(protocol.routes) for protocol in node.protocols)
    if key not in _contracts:
        _contracts[key] = Contract(openapi.document(node.protocols))
    return _contracts[key]


def path_of(node, request):
    """The path in the document that the router chooses, or None if it has no such route."""
    path = request.url.raw_path.partition(b"?")[0].decode().rstrip("/") or "/"
    if found := node.app._router.find(path):
        _, responders, _, template = found
        if getattr(responders.get(request.method), "__name__", "") == "respond":
            return openapi.path_of(template)
    return None


class Contract:
    def __init__(self, document):
        self._paths, self._components = document["paths"], _strict(document["components"])
        self._validator = cache(self._compile)

    def check(self, path, reply):
        method, status = reply.request.method, str(reply.status_code)
        label = f"{method} {path} gave {status}"
        operation = self._paths.get(path, {}).get(method.lower()) if path else _UNROUTED
        assert operation, f"{label}, but has no Operation in its protocol's description."
        declared = operation["responses"].get(status, operation["responses"].get(f"{status[0]}XX"))
        assert declared, f"{label}, which is not declared."
        if "$ref" in declared:
            declared = self._components["responses"][declared["$ref"].rpartition("/")[2]]
        has_location = "Location" in declared.get("headers", ())
        assert ("Location" in reply.headers) == has_location, f"{label}: Location is misdescribed."
        if method == "HEAD" or "content" not in declared:
            assert not reply.content, f"{label} with a body, which is not declared."
            return
        media = reply.headers.get("Content-Type", "").partition(";")[0]
        assert media in declared["content"], f"{label} as {media!r}, which is not declared."
        validator = self._validator(json.dumps(declared["content"][media]["schema"]))
        for fault in validator.iter_errors(_value(media, reply)):
            raise AssertionError(f"{label}: at {fault.instance_path}, {fault.message[:1000]}")

    def _compile(self, schema):
        whole = {**_strict(json.loads(schema)), "components": self._components}
        return jsonschema_rs.Draft202012Validator(whole)


def _strict(node):
    if isinstance(node, list):
        return [_strict(item) for item in node]
    if not isinstance(node, dict):
        return node
    node = {key: _strict(value) for key, value in node.items()}
    if "properties" in node:
        node.setdefault("additionalProperties", False)
    if "x-extensible-enum" in node:
        node["enum"] = node["x-extensible-enum"]
    return node


def _value(media, reply):
    if "json" in media:
        return reply.json()
    if "msgpack" in media:
        return _as_json(msgpack.unpackb(reply.content, strict_map_key=False))
    return ""


def _as_json(value):
    """A message's body may hold values that only MessagePack has."""
    if isinstance(value, dict):
        return {str(key): _as_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_as_json(item) for item in value]
    return value if isinstance(value, str | int | float | None) else {}
