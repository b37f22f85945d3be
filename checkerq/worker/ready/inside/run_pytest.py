"""Runs a pytest suite, and prints a line of JSON before and after each step.

A step that takes too long is ended by a signal, which no Python code can catch by
accident. The grader then starts this again, without the steps that are done.
"""

import ast
import json
import os
import signal
import sys
import time
import traceback
from contextlib import suppress
from pathlib import Path
from typing import Any

import pytest

_IMPORT_FACTOR = 3
"""Importing a large library takes longer than a test does."""


class Reporter:
    def __init__(self, own: list[str], done: list[str], seconds: float) -> None:
        self._root, self._done, self._seconds = Path.cwd(), set(done), seconds
        self._own = {self._root / name for name in own}
        self._events = os.fdopen(os.dup(1), "w", buffering=1)
        os.dup2(2, 1)
        self._failure, self._is_left_out, self._is_marked_to_skip = "", False, False

    @pytest.hookimpl(tryfirst=True)
    def pytest_load_initial_conftests(self) -> None:
        # Only now, so that a learner's file is not taken for pytest or for one of its plugins.
        sys.path.insert(0, str(self._root))
        self._begin("", _IMPORT_FACTOR)

    def pytest_configure(self, config: pytest.Config) -> None:
        config.addinivalue_line("markers", "hidden: only staff see this test's name and output")

    @pytest.hookimpl(tryfirst=True)
    def pytest_ignore_collect(self, collection_path: Path) -> bool | None:
        if collection_path.is_dir():
            return None
        name = collection_path.relative_to(self._root).as_posix()
        return True if collection_path not in self._own or name in self._done else None

    def pytest_collectstart(self, collector: pytest.Collector) -> None:
        if isinstance(collector, pytest.Module):
            self._begin(collector.nodeid, _IMPORT_FACTOR)

    def pytest_collectreport(self, report: pytest.CollectReport) -> None:
        if not report.passed:
            self._send(event="unloaded", id=report.nodeid, output=report.longreprtext)

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, items: list[pytest.Item]) -> None:
        self._stop_timers()
        tests = {item.nodeid: bool(item.get_closest_marker("hidden")) for item in items}
        self._send(event="collected", tests=tests)
        items[:] = [item for item in items if item.nodeid not in self._done]

    def pytest_runtest_logstart(self, nodeid: str) -> None:
        self._failure, self._is_left_out = "", False
        self._begin(nodeid, 1)

    @pytest.hookimpl(hookwrapper=True)
    def pytest_runtest_makereport(self, item: pytest.Item, call: pytest.CallInfo[None]) -> Any:
        report = (yield).get_result()
        if report.passed:
            self._is_left_out |= hasattr(report, "wasxfail")
            return
        # The suite's own marks leave a test out. A skip from anywhere else could be the answer's.
        marks = {mark.name for mark in item.iter_markers()}
        by_mark = "xfail" in marks or (call.when == "setup" and marks & {"skip", "skipif"})
        if report.skipped and by_mark:
            self._is_left_out = True
        elif call.excinfo and self._is_suites_fault(call.excinfo):
            self._send(event="broken", id=item.nodeid, output=report.longreprtext)
        elif not self._failure:
            printed = f"\nPrinted:\n{report.capstdout[-1000:]}" if report.capstdout else ""
            text = f"Skipped: {call.excinfo.value}" if report.skipped and call.excinfo else ""
            self._failure = (text or report.longreprtext or "Failed.") + printed

    def pytest_runtest_logfinish(self, nodeid: str) -> None:
        self._stop_timers()
        is_left_out = self._is_left_out and not self._failure
        self._send(event="left out" if is_left_out else "ran", id=nodeid, output=self._failure)

    def _is_suites_fault(self, raised: pytest.ExceptionInfo[BaseException]) -> bool:
        if raised.errisinstance(pytest.FixtureLookupError):
            return True
        if isinstance(error := raised.value, SyntaxError) and error.filename:
            return self._root / error.filename in self._own
        file = Path(raised.traceback[-1].path)
        name = getattr(raised.value, "name", None)
        return raised.type is NameError and file in self._own and _never_defines(file, name)

    def _begin(self, name: str, factor: int) -> None:
        self._send(event="began", id=name)
        signal.setitimer(signal.ITIMER_PROF, self._seconds * factor)
        _limit_waiting(self._seconds * factor * 2 + 5)

    def _stop_timers(self) -> None:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.setitimer(signal.ITIMER_REAL, 0)

    def _send(self, output: str = "", **event: object) -> None:
        short = output if len(output) < 8000 else f"{output[:4000]} [...] {output[-4000:]}"
        self._events.write(json.dumps({**event, "output": short}) + "\n")


def _never_defines(file: Path, name: str | None) -> bool:
    """Whether no answer could have given this file the name."""
    bound: set[object] = {None}
    for node in ast.walk(ast.parse(file.read_bytes())):
        bound |= {getattr(node, "name", None), getattr(node, "asname", None)}
        if isinstance(node, ast.Name) and (
            isinstance(node.ctx, ast.Store) or node.id in ("exec", "globals")
        ):
            bound.add(node.id)
    return bound.isdisjoint({name, "*", "exec", "globals"})


def _limit_waiting(seconds: float) -> None:
    """End this process after that long. Time spent waiting for a free core does not count."""
    began, before = _now(), _delays()

    def on_alarm(*_: object) -> None:
        delays = [delay - before.get(thread, 0) for thread, delay in _delays().items()]
        left = seconds - (_now() - began) + max(delays, default=0)
        if left <= 0:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.setitimer(signal.ITIMER_REAL, max(left, 0.01))

    signal.signal(signal.SIGALRM, on_alarm)
    signal.setitimer(signal.ITIMER_REAL, seconds)


def _now() -> float:
    # Suites often replace time.monotonic and time.time.
    return time.clock_gettime(time.CLOCK_MONOTONIC)


def _delays() -> dict[Path, float]:
    """The seconds that each thread of this run has waited for a free core."""
    delays = {}
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError, IndexError, ValueError):
            if os.getsid(int(process.name)) == os.getsid(0):
                for counts in process.glob("task/*/schedstat"):
                    delays[counts] = int(counts.read_text().split()[1]) / 1e9
    return delays


def main() -> None:
    given = json.load(sys.stdin)
    reporter = Reporter(given["own"], given["done"], given["seconds"])
    root = f"{Path.cwd()}/"
    try:
        status = pytest.main(given["arguments"], plugins=[reporter])
    except BaseException as error:
        # pytest does not report an exit in code that a conftest.py imports.
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if frame.filename.startswith(root)]
        lines = traceback.format_list(own) + traceback.format_exception_only(error)
        print("".join(lines).replace(root, ""), file=sys.stderr, flush=True)
        status = pytest.ExitCode.USAGE_ERROR
    sys.stdout.flush()
    # A thread that the answer left running must not hold the run up.
    os._exit(status)


if __name__ == "__main__":
    main()
