"""What the server says about itself: metrics, and the description of its API."""

from collections.abc import Sequence

from checkerq.core import Core
from checkerq.tenancy.attention import Attention
from checkerq.transport.operations.metrics import Metrics
from checkerq.transport.operations.openapi import OpenApi
from checkerq.transport.shared.description import (
    ANY,
    TEXT,
    Description,
    Operation,
    Reply,
    described,
    ok,
)
from checkerq.transport.shared.refusals import STATUSES
from checkerq.transport.shared.routes import Protocol, Route


def protocol(core: Core, attention: Attention, protocols: Sequence[Protocol]) -> Protocol:
    """`protocols` is read at the first request, so the caller can add this protocol to it later."""
    routes = [
        Route("GET", "/metrics", Metrics(core, attention).get, "metrics.get", tenant=False),
        Route("GET", "/openapi.json", OpenApi(protocols).get, "openapi.get", tenant=False),
    ]
    return Protocol("/", routes, STATUSES, describe=_describe)


def _describe() -> Description:
    metrics = Reply("Prometheus's text format.", media={"text/plain": TEXT})
    document = ok(described(ANY, "An OpenAPI 3.1 document."))
    operations = {
        "GET /metrics": Operation("get_metrics", "Read the metrics", {200: metrics}),
        "GET /openapi.json": Operation("get_openapi", "Read this document", document),
    }
    return Description("server", "What the server says about itself.", operations)
