"""`/openapi.json`, built from the routes, their schemas and each protocol's description."""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from importlib.metadata import version
from typing import Any

import msgspec
from falcon.asgi import Response

from checkerq.auth import access
from checkerq.transport.operations.components import Components
from checkerq.transport.shared.description import (
    INTEGER,
    JSON,
    TEXT,
    Description,
    Operation,
    Reply,
    described,
)
from checkerq.transport.shared.forms import MULTIPART
from checkerq.transport.shared.refusals import error_schema
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Protocol, Route
from checkerq.validation import NAME, Definition, named

_VARIABLE = re.compile(r"{(\w+)(?::\w+)?}")
_SECURITY = {
    "basic": {"type": "http", "scheme": "basic"},
    "bearer": {"type": "http", "scheme": "bearer"},
    "token": {"type": "apiKey", "in": "header", "name": "X-Auth-Token"},
}
_PROJECT = described(TEXT, "The project, for an admin or on a server with no authentication.")
_AUXILIARY = "auxiliary"
_ABOUT_AUXILIARY = "HEAD requests, other spellings of an operation, and routes that only refuse."
# There is no default reply, because a front proxy's 502 or 504 is not an Error document.
_REFUSALS = {
    "4XX": ("Refused", "The request was refused. A 429 has Retry-After."),
    "500": ("Failed", "The server failed."),
    "503": ("Unavailable", "Try again after Retry-After. A write may or may not have happened."),
}


class OpenApi:
    def __init__(self, protocols: Sequence[Protocol]) -> None:
        self._protocols = protocols

    async def get(self, req: Request, resp: Response) -> None:
        resp.content_type = JSON
        resp.data = msgspec.json.encode({**self._encoded, "servers": [{"url": req.base_url}]})

    @cached_property
    def _encoded(self) -> dict[str, msgspec.Raw]:
        """It is built for the first request, so that a server does not pay for it as it starts."""
        parts = document(self._protocols)
        return {name: msgspec.Raw(msgspec.json.encode(part)) for name, part in parts.items()}


def document(protocols: Sequence[Protocol]) -> dict[str, Any]:
    components, tags = Components(), {}
    paths: dict[str, dict[str, Any]] = {}
    for protocol in protocols:
        description = protocol.describe()
        if description.about:
            tags[description.tag] = description.about
        for route in protocol.served_routes():
            path = path_of(route.template)
            if operation := _find(description, route.method, path, protocol.prefix):
                writer = _OperationWriter(components, protocol, description, route, operation)
                paths.setdefault(path, {})[route.method.lower()] = writer.write()
    tags[_AUXILIARY] = _ABOUT_AUXILIARY
    error = {JSON: {"schema": components.publish(error_schema())}}
    retry = {"Retry-After": {"description": "In seconds.", "schema": INTEGER}}
    return {
        "openapi": "3.1.0",
        "info": {"title": "checkerq", "version": version("checkerq")},
        "tags": [{"name": tag, "description": about} for tag, about in tags.items()],
        "security": [{name: []} for name in _SECURITY],
        "paths": paths,
        "components": {
            "schemas": dict(sorted(components.schemas.items())),
            "responses": {
                name: {"description": meaning, "headers": retry, "content": error}
                for name, meaning in _REFUSALS.values()
            },
            "securitySchemes": _SECURITY,
        },
    }


def path_of(template: str) -> str:
    """The route's template without Falcon's converters."""
    return _VARIABLE.sub(r"{\1}", template)


def _find(description: Description, method: str, path: str, prefix: str) -> Operation | None:
    rest = path.removeprefix(prefix.rstrip("/")) or "/"
    if found := description.operations.get(f"{method} {rest}"):
        return found
    if method == "HEAD" and (get := description.operations.get(f"GET {rest}")):
        summary = f"The headers of {description.name_prefix}{get.name}"
        return get._replace(name=f"{get.name}_head", summary=summary, auxiliary=True)
    return None


class _OperationWriter:
    def __init__(
        self,
        components: Components,
        protocol: Protocol,
        description: Description,
        route: Route,
        operation: Operation,
    ) -> None:
        self._publish, self._protocol, self._description = components.publish, protocol, description
        self._route, self._operation = route, operation

    def write(self) -> dict[str, Any]:
        route, operation = self._route, self._operation
        roles = access.ACCESS.get(route.name, frozenset())
        written: dict[str, Any] = {
            "operationId": self._description.name_prefix + operation.name,
            "summary": operation.summary,
            "description": f"For: {', '.join(sorted(roles))}.",
            "tags": [_AUXILIARY if operation.auxiliary else self._description.tag],
            "parameters": list(self._parameters()),
            "responses": self._responses(),
        }
        if roles is access.PUBLIC:
            written["security"] = []
        if route.body is not None:
            content = self._bodies(route.body.definition)
            written["requestBody"] = {"required": not route.body.allows({}), "content": content}
        return written

    def _parameters(self) -> Iterator[dict[str, Any]]:
        route, operation = self._route, self._operation
        yield from self._each("path", dict.fromkeys(_VARIABLE.findall(route.template), TEXT), True)
        for query in filter(None, (route.query, *route.also.values())):
            listed = {
                n: rule for n, rule in query.parameters.items() if n not in operation.unlisted
            }
            yield from self._each("query", listed, route.signed)
        yield from self._each("header", operation.headers, False)
        if route.tenant:
            yield from self._each("header", self._protocol.headers, True)
            yield from self._each("header", {"X-Project-Id": _PROJECT}, False)

    def _each(
        self, place: str, rules: Mapping[str, Definition], required: bool
    ) -> Iterator[dict[str, Any]]:
        for name, rule in rules.items():
            schema = self._publish(self._with_note(name, rule))
            about = {"description": schema["description"]} if "description" in schema else {}
            yield {"in": place, "name": name, **about, "required": required, "schema": schema}

    def _with_note(self, name: str, rule: Definition) -> Definition:
        note = self._operation.notes.get(name)
        return described(rule, note) if note and NAME not in rule else rule

    def _bodies(self, body: Definition) -> dict[str, Any]:
        name, multipart = self._operation.body, self._operation.multipart
        if body["type"] == "array":
            body = {**body, "items": named(name, body["items"])}
        else:
            noted = {field: self._with_note(field, r) for field, r in body["properties"].items()}
            body = named(name, {**body, "properties": noted})
        bodies = {self._route.media: body, **({MULTIPART: multipart(body)} if multipart else {})}
        return self._content(bodies)

    def _responses(self) -> dict[str, Any]:
        replies = {str(status): self._reply(r) for status, r in self._operation.replies.items()}
        for status, (name, meaning) in _REFUSALS.items():
            shared = {"$ref": f"#/components/responses/{name}"}
            replies[status] = {"description": meaning} if self._route.method == "HEAD" else shared
        return replies

    def _reply(self, reply: Reply) -> dict[str, Any]:
        written: dict[str, Any] = {"description": reply.meaning}
        if reply.location:
            location = {"description": reply.location, "required": True, "schema": TEXT}
            written["headers"] = {"Location": location}
        usual = dict.fromkeys(self._description.media_types, reply.schema) if reply.schema else {}
        if (bodies := {**usual, **reply.media}) and self._route.method != "HEAD":
            written["content"] = self._content(bodies)
        return written

    def _content(self, bodies: Mapping[str, Definition]) -> dict[str, Any]:
        return {media: {"schema": self._publish(schema)} for media, schema in bodies.items()}
