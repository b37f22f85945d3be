"""A process's Prometheus metrics, and the id of the request that it is serving."""

import os
from contextvars import ContextVar
from functools import cache, partial

SHARED_FOLDER = "PROMETHEUS_MULTIPROC_DIR"
"""If this variable is set before the workers start, each one reports the metrics of them all."""

request_id: ContextVar[str] = ContextVar("request_id", default="")

_QUICK = (0.001, 0.005, 0.025, 0.1, 0.25, 1, 5, 30)
_SLOW = (0.1, 1, 5, 15, 30, 60, 120, 300, 900, 3600)


class Meters:
    def __init__(self) -> None:
        # This is imported late, because it reads SHARED_FOLDER on import and only workers need it.
        import prometheus_client as prometheus

        prometheus.disable_created_metrics()  # type: ignore[no-untyped-call]
        own = prometheus.CollectorRegistry()
        histogram = partial(prometheus.Histogram, buckets=_SLOW, registry=own)
        self.request_seconds = histogram(
            "checkerq_request_seconds",
            "Time to answer a request, long polls included.",
            ["api", "route", "status"],
            buckets=_QUICK,
        )
        self.wait_seconds = histogram(
            "checkerq_wait_seconds", "Time from a submission to its first lease."
        )
        self.run_seconds = histogram("checkerq_run_seconds", "Time from a lease to its result.")
        self.lapsed = prometheus.Counter(
            "checkerq_lapsed_leases", "Leases and claims that ran out.", registry=own
        )
        self.outcomes = prometheus.Counter(
            "checkerq_outcomes", "Submissions that ended.", ["project", "outcome"], registry=own
        )
        self.tries = prometheus.Counter(
            "checkerq_delivery_tries", "Tries at a delivery.", ["outcome"], registry=own
        )
        self.clock_skew = prometheus.Gauge(
            "checkerq_clock_skew_seconds",
            "How far this machine's clock is ahead of the time that the servers agree on.",
            multiprocess_mode="mostrecent",
            registry=own,
        )
        self.registry = own
        if os.environ.get(SHARED_FOLDER):
            from prometheus_client.multiprocess import MultiProcessCollector

            self.registry = prometheus.CollectorRegistry()
            MultiProcessCollector(self.registry)  # type: ignore[no-untyped-call]


meters = cache(Meters)
