"""What a process counts as it goes, and the request that it is serving."""

import os
from contextvars import ContextVar
from functools import cache

SHARED_FOLDER = "PROMETHEUS_MULTIPROC_DIR"
"""Set before the workers start, it makes any one of them report for all."""

request_id: ContextVar[str] = ContextVar("request_id", default="")

_QUICK = (0.001, 0.005, 0.025, 0.1, 0.25, 1, 5, 30)
_SLOW = (0.1, 1, 5, 15, 30, 60, 120, 300, 900, 3600)


class Meters:
    def __init__(self) -> None:
        # Imported late: it reads the environment as it loads, and only workers need it.
        import prometheus_client as prometheus

        prometheus.disable_created_metrics()  # type: ignore[no-untyped-call]
        own = prometheus.CollectorRegistry()
        self.request_seconds = prometheus.Histogram(
            "checkerq_request_seconds",
            "Time to answer a request, long polls included.",
            ["api", "route", "status"],
            buckets=_QUICK,
            registry=own,
        )
        self.wait_seconds = prometheus.Histogram(
            "checkerq_wait_seconds",
            "Time from a submission to its first lease.",
            buckets=_SLOW,
            registry=own,
        )
        self.run_seconds = prometheus.Histogram(
            "checkerq_run_seconds",
            "Time from a lease to its result.",
            buckets=_SLOW,
            registry=own,
        )
        self.lapsed = prometheus.Counter(
            "checkerq_lapsed_leases", "Leases and claims that ran out.", registry=own
        )
        self.tries = prometheus.Counter(
            "checkerq_delivery_tries", "Tries at a delivery.", ["outcome"], registry=own
        )
        self.registry = own
        if os.environ.get(SHARED_FOLDER):
            from prometheus_client.multiprocess import MultiProcessCollector

            self.registry = prometheus.CollectorRegistry()
            MultiProcessCollector(self.registry)  # type: ignore[no-untyped-call]


meters = cache(Meters)
