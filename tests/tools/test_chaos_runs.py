import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.installs import ROOT
from tests.support.server import environment
from tools.chaos.bugs import BUGS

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
    status, broken, output = faults("--operations=3000", "--faults=8")
    assert (status, broken) == (0, set()), output
    assert len(re.findall("calls unknown meanwhile", output)) == 8
    assert re.search(r"succeeded: [\d,]+, unknown: [1-9]", output)


# Bugs that cannot be taken for one another share a run.
@pytest.mark.parametrize(
    "bugs",
    [
        ("forget-posts", "leave-leased-visible", "drop-callbacks", "skip-after-marker"),
        ("ignore-idempotency", "overwrite-results", "tear-batches", "read-across-projects"),
    ],
    ids="+".join,
)
def test_bugs_planted_in_a_real_server_break_their_own_rules_and_no_other(faults, bugs):
    status, broken, output = faults(
        "--operations=1500", "--faults=0", *(f"--bug={b}" for b in bugs)
    )
    assert (status, broken) == (1, {BUGS[bug].rule for bug in bugs}), output
