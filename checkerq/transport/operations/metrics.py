"""`/metrics`. Counters cover this server's workers; gauges are read from storage."""

import asyncio
from collections.abc import Collection, Iterator, Mapping

from falcon.asgi import Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from prometheus_client.core import GaugeMetricFamily as Gauge
from prometheus_client.registry import Collector

from checkerq import telemetry
from checkerq.core import Core
from checkerq.model import OPEN, QueueKey
from checkerq.storage import Survey
from checkerq.tenancy.attention import Attention
from checkerq.transport.shared.request import Request

NAMED_QUEUES = 25
"""This many queues get series of their own by depth, and this many again by longest wait."""


class Metrics:
    def __init__(self, core: Core, attention: Attention) -> None:
        self._clock, self._tally, self._attention = core.clock, core.tally, attention

    async def get(self, req: Request, resp: Response) -> None:
        self._tally.collect()
        surveys, failing = await asyncio.gather(
            self._attention.surveys(), self._attention.failing()
        )
        stored = _Stored(surveys, failing, self._clock())
        resp.content_type = CONTENT_TYPE_PLAIN_0_0_4
        counted = await asyncio.to_thread(generate_latest, telemetry.meters().registry)
        resp.data = counted + generate_latest(stored)


class _Stored(Collector):
    def __init__(
        self, surveys: Mapping[str, Survey | None], failing: Collection[QueueKey], now: float
    ) -> None:
        self._surveys, self._failing, self._now = surveys, failing, now

    def collect(self) -> Iterator[Gauge]:
        yield from self._pools()
        yield from self._queues()

    def _pools(self) -> Iterator[Gauge]:
        up = Gauge("checkerq_pool_up", "Whether the pool answers this server.", labels=["pool"])
        full = Gauge("checkerq_pool_full", "Whether it lacks room for new work.", labels=["pool"])
        depth = Gauge("checkerq_messages", "Open messages.", labels=["pool", "status"])
        oldest = Gauge("checkerq_oldest_wait_seconds", "The longest wait.", labels=["pool"])
        owed = Gauge(
            "checkerq_deliveries", "Messages still to be delivered.", labels=["pool", "state"]
        )
        for name, survey in self._surveys.items():
            up.add_metric([name], survey is not None)
            if survey is not None:
                full.add_metric([name], survey.full)
                for status in OPEN:
                    depth.add_metric([name, str(status)], getattr(survey.volume, status))
                since = min((b.waiting_since for b in survey.backlogs), default=self._now)
                oldest.add_metric([name], max(0, self._now - since))
                owed.add_metric([name, "pending"], survey.pending_deliveries)
                owed.add_metric([name, "failed"], survey.failed_deliveries)
        yield from (up, full, depth, oldest, owed)

    def _queues(self) -> Iterator[Gauge]:
        labels = ["project", "queue"]
        depth = Gauge("checkerq_queue_waiting", "Messages waiting in a queue.", labels=labels)
        oldest = Gauge(
            "checkerq_queue_oldest_wait_seconds", "A queue's longest wait.", labels=labels
        )
        every = [b for survey in self._surveys.values() if survey for b in survey.backlogs]
        deepest = sorted(every, key=lambda b: b.volume.claimed - b.volume.total)[:NAMED_QUEUES]
        longest = sorted(every, key=lambda b: b.waiting_since)[:NAMED_QUEUES]
        for key, backlog in {backlog.key: backlog for backlog in deepest + longest}.items():
            depth.add_metric([key.project, key.name], backlog.volume.total - backlog.volume.claimed)
            oldest.add_metric([key.project, key.name], max(0, self._now - backlog.waiting_since))
        failing = Gauge(
            "checkerq_queue_failing", "A queue whose latest jobs all got no grade.", labels=labels
        )
        for key in self._failing:
            failing.add_metric([key.project, key.name], 1)
        yield from (depth, oldest, failing)
