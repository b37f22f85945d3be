"""What a job costs a real `checkerq worker`, with a real server. It needs Linux and bubblewrap."""

import asyncio
import os
import subprocess
import tempfile
import time
import uuid
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from checkerq.client import Client, Submission
from tools.bench.http import Failed
from tools.bench.site import Site
from tools.processes.server import CHECKERQ, environment, start_process

PARTS = ("rate", "import", "cases")

_SANDBOXES = {"function": (), "sandboxed function": ("--sandbox", "bubblewrap")}
_FUNCTION = ("--function", "grader.py:grade")
_PATIENCE = 120
_WARM_UP_JOBS, _MOST_JOBS_A_SECOND = 4, 150
_IMPORT_SECONDS = 2
_SLOW_GRADER = """\
import time
time.sleep({seconds})
LOADED = time.time_ns()

def grade(job):
    return [{edit}, LOADED]
"""
_FURTHER_CASES, _CASE_ROUNDS = 60, 3
_ANSWER = {"main.c": b'#include <stdio.h>\nint main(void) { puts("1"); }\n'}
_BARE_SANDBOX = "bwrap --unshare-all --ro-bind / / --proc /proc --dev /dev /bin/true"


@dataclass(frozen=True)
class _Worker:
    client: Client
    queue: str
    grader: Path
    log: Path
    process: subprocess.Popen[bytes]

    def said(self, text: str) -> int:
        return self.log.read_text().count(text)

    async def until(self, condition: Callable[[], bool]) -> None:
        end = time.monotonic() + _PATIENCE
        while not condition():
            if self.process.poll() is not None or time.monotonic() > end:
                raise Failed(f"The worker does not grade: {self.log.read_text()[-500:]}")
            await asyncio.sleep(0.02)

    async def grade(self, files: Mapping[str, bytes] | None = None) -> tuple[Submission, float]:
        """The graded submission, and the seconds from sending it until its result."""
        began = time.monotonic()
        sent = self.client.submit(self.queue, None, files=files)
        ended = await asyncio.to_thread(self.client.wait, sent.id, _PATIENCE)
        if ended.state != "SUCCESS":
            raise Failed(f"A job ended as {ended.state}: {ended.result}")
        return ended, time.monotonic() - began

    @property
    def cpu_seconds(self) -> float:
        return _cpu_seconds(self.process.pid)


async def measure(site: Site, parts: Sequence[str], seconds: float) -> dict[str, float]:
    await site.serve(site.database())
    figures: dict[str, float] = {}
    if "rate" in parts:
        for name in _SANDBOXES:
            figures |= await _rate(site, name, seconds)
    if "import" in parts:
        # These two mostly sleep, so they do not disturb each other.
        for found in await asyncio.gather(*(_slow_import(site, name) for name in _SANDBOXES)):
            figures |= found
    if "cases" in parts and (site.checkout / "checkerq/worker/ready").is_dir():
        figures |= await _cases(site)
    return figures


async def _rate(site: Site, name: str, seconds: float) -> dict[str, float]:
    files, queue = {"grader.py": "def grade(job):\n    return 1\n"}, uuid.uuid4().hex
    backlog = _WARM_UP_JOBS + int(seconds * _MOST_JOBS_A_SECOND)
    with Client(site.server.url) as client:
        for _ in range(backlog):
            client.submit(queue, None)
    options = (*_FUNCTION, *_SANDBOXES[name], "--concurrency", "2")
    async with _worker(site, files, options, queue) as worker:
        await worker.until(lambda: worker.said("SUCCESS") >= _WARM_UP_JOBS)
        first, began, cpu = worker.said("SUCCESS"), time.monotonic(), worker.cpu_seconds
        await worker.until(
            lambda: (
                (done := worker.said("SUCCESS")) == backlog
                or (done > first and time.monotonic() - began > seconds)
            )
        )
        jobs, spent = worker.said("SUCCESS") - first, time.monotonic() - began
        return {
            f"{name}, jobs a second": jobs / spent,
            f"{name}, CPU ms a job": 1000 * (worker.cpu_seconds - cpu) / jobs,
        }


async def _slow_import(site: Site, name: str) -> dict[str, float]:
    def source(edit: int) -> str:
        return _SLOW_GRADER.format(seconds=_IMPORT_SECONDS, edit=edit)

    async with _worker(site, {"grader.py": source(0)}, (*_FUNCTION, *_SANDBOXES[name])) as worker:
        await asyncio.sleep(_IMPORT_SECONDS + 0.5)
        before, wait = await worker.grade()
        (worker.grader / "grader.py").write_text(source(1))
        after = [(await worker.grade())[0].result for _ in range(2)]
    if [edit for edit, _ in (before.result, *after)] != [0, 1, 1]:
        raise Failed("A job ran the grader as it was before its edit.")
    return {
        f"{name} with a slow import, ms for an idle worker's result": 1000 * wait,
        f"{name} with a slow import, imports for 2 jobs after an edit": len({t for _, t in after}),
    }


async def _cases(site: Site) -> dict[str, float]:
    def cases(count: int) -> dict[str, str]:
        return {f"{n}.{suffix}": "1\n" for n in range(count) for suffix in ("in", "ans")}

    async def cost(worker: _Worker, count: int) -> tuple[float, float]:
        cpu = worker.cpu_seconds
        ended, seconds = await worker.grade(_ANSWER)
        if ended.result["score"] != ended.result["max_score"] or (
            len(ended.result["tests"]) != count
        ):
            raise Failed(f"A right answer did not pass {count} tests: {ended.result}")
        # The worker now prepares for its next job, which must not run into the next measurement.
        spent = 0.0
        while spent != (spent := worker.cpu_seconds):
            await asyncio.sleep(0.1)
        return seconds, spent - cpu

    options, most = ("--cases", "."), 1 + _FURTHER_CASES
    rounds = []
    async with _worker(site, cases(1), options) as few, _worker(site, cases(most), options) as many:
        for _ in range(_CASE_ROUNDS):
            low, high = await cost(few, 1), await cost(many, most)
            further = [(b - a) / _FURTHER_CASES for a, b in zip(low, high, strict=True)]
            rounds.append([*further, *_bare_sandbox()])
    seconds, cpu, bare_seconds, bare_cpu = map(median, zip(*rounds, strict=True))
    return {
        "a further test, ms": 1000 * seconds,
        "a further test, CPU ms": 1000 * cpu,
        "a further test, in bare sandboxes": seconds / bare_seconds,
        "a further test, in bare sandboxes by CPU": cpu / bare_cpu,
    }


def _bare_sandbox() -> tuple[float, float]:
    """The elapsed seconds and the CPU seconds of one start."""
    # As the first process of its namespace, the program is waited for, so its CPU time is counted.
    program, *words = _BARE_SANDBOX.split()
    began, cpu = time.monotonic(), sum(os.times()[2:4])
    for _ in range(_FURTHER_CASES):
        subprocess.run([program, "--as-pid-1", *words], check=True)
    spent = time.monotonic() - began, sum(os.times()[2:4]) - cpu
    return spent[0] / _FURTHER_CASES, spent[1] / _FURTHER_CASES


@asynccontextmanager
async def _worker(
    site: Site, files: Mapping[str, str], options: Sequence[str], queue: str = ""
) -> AsyncIterator[_Worker]:
    queue, url = queue or uuid.uuid4().hex, site.server.url
    with tempfile.TemporaryDirectory(prefix="checkerq-measure-") as top, Client(url) as client:
        (grader := Path(top, "grader")).mkdir()
        for name, text in files.items():
            (grader / name).write_text(text)
        log, env = Path(top, "log"), environment(PYTHONPATH=site.checkout, TMPDIR=top)
        words = ["worker", queue, "--url", url, *options]
        with start_process(CHECKERQ, words, grader, env, log) as process:
            try:
                worker = _Worker(client, queue, grader, log, process)
                await worker.until(lambda: worker.said("Grading") > 0)
                yield worker
            finally:
                process.terminate()


def _cpu_seconds(pid: int | str) -> float:
    """Of a process and all its descendants, including those that have ended."""
    seconds = 0.0
    with suppress(OSError):
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        seconds = sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK")
        for children in Path(f"/proc/{pid}/task").glob("*/children"):
            with suppress(OSError):
                seconds += sum(map(_cpu_seconds, children.read_text().split()))
    return seconds
