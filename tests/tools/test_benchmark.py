import re
import socket
import subprocess
import sys

import pytest

from tests.support.installs import ROOT
from tests.support.server import environment, refusal
from tools.bench.cycles import CYCLES
from tools.bench.http import Connection, Failed


def benchmark(*arguments):
    """What tools/benchmark runs once it has installed."""
    brief = ["--seconds", "0.5", "--warm-up", "0.1", "--connections", "4"]
    return subprocess.run(
        [sys.executable, "-m", "tools.bench", *brief, *arguments],
        cwd=ROOT,
        env=environment(),
        capture_output=True,
        text=True,
        timeout=120,
    )


@pytest.mark.parametrize("cycle", CYCLES)
def test_each_cycle_is_reported_and_leaves_no_queue_behind(start_server, cycle):
    server = start_server()
    done = benchmark(server.url, "--cycle", cycle, "--queues", "2")
    assert (done.returncode, done.stderr) == (0, "")
    report = dict(re.split("  +", line) for line in done.stdout.splitlines())
    size = 20 if cycle == "batch" else 1
    assert int(report["messages/s"]) / size == pytest.approx(int(report["cycles/s"]), abs=1)
    assert re.fullmatch(r"p50 [\d.]+ ms, p99 [\d.]+ ms", report["cycle latency"])
    assert report["empty claims"] == "0"
    assert server.client("benchmark").get("/v1.1/queues").json()["queues"] == []


def test_a_second_cycle_is_also_given_as_a_share_of_the_first():
    done = benchmark("--turns", "1", "--cycle", "plain", "--cycle", "checker")
    report = {k: float(v) for k, v in re.findall(r"(.*): this ([\d.]+)", done.stdout)}
    share = 100 * report["checker cycles/s"] / report["plain cycles/s"]
    assert report["checker as % of plain"] == pytest.approx(share, rel=0.01)


def test_a_refused_request_is_shown_and_no_rate_is_reported(start_server):
    server = start_server(env={"CHECKERQ_LIMITS_MAX_POST_BYTES": 256})
    assert re.search("POST /v1.1/queues/.*/messages gave 400", refusal(benchmark(server.url), 1))


def test_a_refused_connection_names_the_address():
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{not_listening.getsockname()[1]}"
        line = refusal(benchmark(f"http://{address}"), 1)
    assert f"cannot connect to {address}: Connection refused" in line


@pytest.mark.parametrize(
    "url",
    ["127.0.0.1:8888", "https://localhost", "http://", "http://localhost:x", "http://localhost/v2"],
)
def test_a_url_that_would_measure_something_else_is_refused(url):
    with pytest.raises(Failed, match="must be http://HOST:PORT"):
        Connection(url, {})


def test_an_xqueue_refusal_is_a_failure_though_its_status_is_200(start_server):
    server = start_server(env={"CHECKERQ_GRADING_MAX_SUBMISSION_BYTES": 1000})
    line = refusal(benchmark(server.url, "--cycle", "xqueue"), 1)
    assert re.search("submit/ gave .*at most 1000 bytes", line)
