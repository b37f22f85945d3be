import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.installs import ROOT


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_systemd_has_no_complaint_about_the_unit(tmp_path):
    unit, shipped = tmp_path / "checkerq.service", (ROOT / "etc/checkerq.service").read_text()
    unit.write_text(shipped.replace("/opt/checkerq/bin", str(Path(sys.executable).parent)))
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    # An unknown key is only a warning, and other units' warnings are printed too.
    assert (done.returncode, "checkerq.service" in done.stderr) == (0, False), done.stderr
