"""Runs a cycle on many connections for a fixed time, and sums up what happened."""

import asyncio
import time
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from tools.bench.cycles import Cycle
from tools.bench.http import Connection


@dataclass
class Result:
    seconds: float = 0.0
    generator_cpu: float = 0.0
    messages: int = 0
    empty_claims: int = 0
    latencies: list[float] = field(default_factory=list)

    @property
    def rate(self) -> float:
        return self.messages / self.seconds

    @property
    def cycle_rate(self) -> float:
        return len(self.latencies) / self.seconds


def percentile(values: Sequence[float], share: float) -> float:
    return sorted(values)[min(len(values) - 1, int(share * len(values)))]


def connect(url: str, headers: Mapping[str, str]) -> Connection:
    return Connection(url, {"Client-ID": str(uuid.uuid4()), **headers})


async def run(
    connections: Sequence[Connection], cycle: Cycle, queues: Sequence[str], seconds: float
) -> Result:
    """A cycle is counted only if all its steps completed."""
    result = Result()
    started, cpu = time.perf_counter(), time.process_time()

    async def work(http: Connection, queue: str) -> None:
        while (began := time.perf_counter()) < started + seconds:
            if done := await cycle(http, queue):
                result.messages += done
                result.latencies.append(time.perf_counter() - began)
            else:
                result.empty_claims += 1

    await asyncio.gather(*(work(c, queues[n % len(queues)]) for n, c in enumerate(connections)))
    result.seconds = time.perf_counter() - started
    result.generator_cpu = (time.process_time() - cpu) / result.seconds
    return result
