"""What the server says about itself: metrics, and the description of its API."""

from collections.abc import Sequence

from checkerq.core import Core
from checkerq.transport.operations.metrics import Metrics
from checkerq.transport.operations.openapi import OpenApi
from checkerq.transport.shared.refusals import STATUSES
from checkerq.transport.shared.routes import Protocol, Route


def protocol(core: Core, protocols: Sequence[Protocol]) -> Protocol:
    """`protocols` is read when the description is asked for, and so may come to hold this one."""
    routes = [
        Route("GET", "/metrics", Metrics(core).get, "metrics.get", tenant=False),
        Route("GET", "/openapi.json", OpenApi(protocols).get, "openapi.get", tenant=False),
    ]
    return Protocol("/", routes, STATUSES)
