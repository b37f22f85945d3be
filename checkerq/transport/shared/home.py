"""json-home documents, built from the routes."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import msgspec
from falcon.asgi import Response

from checkerq.auth import access
from checkerq.transport.shared.description import (
    ANY,
    TEXT,
    Operation,
    Reply,
    array,
    mapping,
    record,
)
from checkerq.transport.shared.query import Query
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Route
from checkerq.validation import named

_MEDIA_TYPE = "application/json-home"


def with_home(prefix: str, routes: Sequence[Route], media_types: Sequence[str]) -> list[Route]:
    """The routes, and one more at `prefix` that describes them."""

    async def home(req: Request, resp: Response) -> None:
        resp.content_type = _MEDIA_TYPE
        resp.set_header(
            "Cache-Control", "private, max-age=86400" if req.principal.account else "max-age=86400"
        )
        usable = [route for route in routes if access.allows(req.principal, route.name)]
        resp.data = msgspec.json.encode(_document(usable, media_types, req.path_prefix))

    return [*routes, Route("GET", prefix, home, "home.get", tenant=False)]


def home_operation(name: str) -> Operation:
    hints = record(
        "HomeHints",
        "How a resource may be called.",
        {"allow": array(TEXT), "formats": named("HomeFormats", mapping(ANY))},
        {"accept-post": array(TEXT), "accept-patch": array(TEXT)},
    )
    link = {"href": TEXT, "href-template": TEXT, "href-vars": named("HomeVariables", mapping(TEXT))}
    resource = record("HomeResource", "A path, or a template for one.", {"hints": hints}, link)
    resources = named("HomeResources", mapping(resource))
    home = record("Home", "The resources, by their relations.", {"resources": resources})
    reply = Reply("The home document.", media={_MEDIA_TYPE: home})
    return Operation(name, "List the routes that the caller may use", {200: reply})


def _document(routes: Iterable[Route], media_types: Sequence[str], prefix: str) -> dict[str, Any]:
    resources: dict[str, Any] = {}
    for route in routes:
        relations = {route.rel: route.query, **route.also} if route.rel else {}
        for rel, query in relations.items():
            resource = resources.setdefault(f"rel/{rel}", _link(prefix + route.template, query))
            hints = resource.setdefault(
                "hints", {"allow": [], "formats": {media: {} for media in media_types}}
            )
            hints["allow"].append(route.method)
            if route.method in ("POST", "PATCH"):
                hints[f"accept-{route.method.lower()}"] = (
                    list(media_types) if route.media in media_types else [route.media]
                )
    return {"resources": resources}


def _link(template: str, query: Query | None) -> dict[str, Any]:
    parameters = list(query.parameters) if query else []
    names = re.findall(r"{(\w+)}", template) + parameters
    if not names:
        return {"href": template}
    return {
        "href-template": template + (f"{{?{','.join(parameters)}}}" if parameters else ""),
        "href-vars": {name: f"param/{name}" for name in names},
    }
