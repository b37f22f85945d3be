import re
import subprocess
import sys

import pytest

from tests.support.graders import bubblewrap
from tests.support.installs import ROOT

__all__ = ["bubblewrap"]

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")


def measure(*arguments):
    command = [sys.executable, "-m", "tools.bench.measure", *map(str, arguments)]
    finished = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


def test_each_measurement_runs_and_reports(start_server, tmp_path):
    small, large = start_server("--data", "small"), start_server("--data", "large", fork=False)
    pid = ("--pid", large.process.pid)
    large.client().get("/v2/ping")

    sizes = ("--messages", 150, "--queues", 3, "--unrunnable", 20, "--rounds", 3)
    report = measure("backlog", small.url, large.url, *pid, *sizes)
    assert len(re.findall(r"\d ms -> [\d.]+ ms", report)) == 13
    assert re.fullmatch(
        r"p50 [\d.]+ ms, p99 [\d.]+ ms\n", measure("wake", large.url, "--samples", 3)
    )
    parked = measure("parked", large.url, *pid, "--count", 20, "--seconds", 0.3)
    assert "0 ended early, and one message woke 1\n" in parked
    soaked = measure("soak", large.url, *pid, "--data", tmp_path / "large", "--minutes", 0.01)
    assert len(re.findall(r"memory [1-9]\d+ MB", soaked)) == 10


def test_no_process_grows_by_the_size_of_a_file(tmp_path):
    report = measure("large-file", "--megabytes", 50, "--limit", 40, "--folder", tmp_path)
    assert ("arrived intact" in report, report.count("grew by")) == (True, 5)
    assert list(tmp_path.iterdir()) == []


def test_two_checkouts_take_turns_on_servers_of_their_own():
    report = measure("wake", "--samples", 2, "--turns", 1, "--against", ROOT)
    assert re.fullmatch(r"(p\d\d ms: this [\d.]+ .*, other [\d.]+ .*, [\d.]+ times\n){2}", report)


def test_the_marks_of_a_seeded_class_are_timed():
    assert measure("marks", "--submissions", 300, "--owners", 7).count(" s, and the server") == 3


def test_a_workers_rate_is_measured_with_and_without_a_sandbox(bubblewrap):
    report = measure("worker", "--only", "rate", "--seconds", 0.1)
    assert len(re.findall(r"function, jobs a second: this [\d.]*[1-9]", report)) == 2
