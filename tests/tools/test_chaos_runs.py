import re
import shutil
import subprocess
import sys
from pathlib import Path

import msgspec
import pytest
from click.testing import CliRunner

from tests.support.installs import ROOT
from tests.support.server import environment
from tools.chaos import summary
from tools.chaos.__main__ import main
from tools.chaos.bugs import BUGS
from tools.chaos.faults import KINDS
from tools.chaos.history import Call, History, Kind
from tools.chaos.run import Totals

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the tool needs Linux")


@pytest.fixture
def faults(tmp_path):
    """Runs the tool, and gives its exit status, the rules that it found broken, and its output."""

    def run(*arguments):
        command = [sys.executable, "-m", "tools.chaos", "--topology=small", "--max-seconds=120"]
        done = subprocess.run(
            [*command, *arguments],
            cwd=ROOT,
            env=environment(TMPDIR=tmp_path),
            capture_output=True,
            text=True,
        )
        assert done.stderr == ""
        assert list(tmp_path.iterdir()) == []
        assert str(tmp_path) not in Path("/proc/mounts").read_text()
        return done.returncode, set(re.findall(r"(\w+) +BROKEN", done.stdout)), done.stdout

    return run


def test_a_short_run_with_every_kind_of_fault_breaks_no_rule(faults):
    kinds = set(KINDS) - {"lose-primary", "store-partition"}
    status, broken, output = faults(
        "--operations=2000", f"--faults={len(kinds)}", "--fault-interval=1"
    )
    assert (status, broken) == (0, set()), output
    assert set(re.findall(r"(?m)^  (\S+) +1 \(", output)) == kinds
    assert re.search(r"succeeded: [\d,]+, unknown: [1-9]", output)
    assert re.search(r"submissions .*jobs: .*pull: .*push: .*worker: ", output)


# Bugs that cannot be taken for one another share a run, which has only the queues that they need.
@pytest.mark.parametrize(
    ("bugs", "options"),
    [
        (
            "forget-posts leave-leased-visible drop-callbacks skip-after-marker garble-files",
            "--operations=1200 --queue=jobs --queue=work --queue=log",
        ),
        (
            "ignore-idempotency overwrite-results tear-batches read-across-projects ignore-roles",
            "--operations=1200 --queue=jobs --queue=work",
        ),
        (
            "expire-hand-backs retry-for-ever garble-large-bodies skip-syncs",
            "--operations=300 --queue=jobs --queue=work",
        ),
        ("send-failure-notices cut-xqueue-jobs", "--operations=15 --queue=pull --queue=push"),
        ("blame-jobs", "--operations=4 --queue=worker"),
        ("lease-by-wall-clock", "--operations=1 --queue=work --faults=1 --fault=clock-step"),
    ],
)
def test_bugs_planted_in_real_processes_break_their_own_rules_and_no_other(faults, bugs, options):
    if "skip-syncs" in bugs and not shutil.which("cc"):
        pytest.skip("observing syncs needs a C compiler")
    planted = (f"--bug={bug}" for bug in bugs.split())
    status, broken, output = faults("--faults=0", "--fault-interval=0", *options.split(), *planted)
    expected = {BUGS[bug].rule for bug in bugs.split()}
    consequences = {rule for bug in bugs.split() for rule in BUGS[bug].may_break} - expected
    assert (status, broken - consequences) == (1, expected), output


def test_slices_add_up_and_a_rule_that_one_of_them_broke_stays_broken():
    def piece(seed, broken):
        calls = [Call(Kind.READ, "p", "jobs")] * seed + [Call(Kind.PAGE, "p", "log")]
        figures = summary.figures(seed, History(calls, complete=True), Totals(len(calls)), broken)
        return msgspec.json.decode(msgspec.json.encode(figures), type=summary.Figures)

    lines = list(summary.lines([piece(2, {"lost": ["essay"]}), piece(3, {})]))
    assert "by kind       7 (page: 2, read: 5)" in lines
    assert {"  lost        BROKEN: 1", "    essay", "  leases      held"} <= set(lines)


def test_a_seed_cannot_be_counted_twice(tmp_path):
    totals = tmp_path / "totals"
    totals.write_bytes(msgspec.json.encode(summary.figures(7, History(), Totals(), {})))
    done = CliRunner().invoke(main, ["--seed=7", f"--totals={totals}"])
    assert (done.exit_code, "already has a slice with seed 7" in done.output) == (2, True)
