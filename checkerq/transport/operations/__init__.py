"""What the server says about itself: metrics, and the description of its API."""

from collections.abc import Sequence
from functools import partial

from checkerq.core import Core
from checkerq.tenancy.attention import Attention
from checkerq.transport.operations.metrics import Metrics
from checkerq.transport.operations.openapi import describe
from checkerq.transport.shared.refusals import STATUSES
from checkerq.transport.shared.routes import Protocol, Route


def protocol(core: Core, attention: Attention, protocols: Sequence[Protocol]) -> Protocol:
    """`protocols` is read at each request, so the caller can add this protocol to it later."""
    routes = [
        Route("GET", "/metrics", Metrics(core, attention).get, "metrics.get", tenant=False),
        Route("GET", "/openapi.json", partial(describe, protocols), "openapi.get", tenant=False),
    ]
    return Protocol("/", routes, STATUSES)
