import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.installs import ROOT


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
@pytest.mark.parametrize("name", ["checkerq.service", "checkerq-worker@.service"])
def test_systemd_has_no_complaint_about_the_unit(tmp_path, name):
    unit, shipped = tmp_path / name.replace("@", "@cs101"), (ROOT / "etc" / name).read_text()
    unit.write_text(shipped.replace("/opt/checkerq/bin", str(Path(sys.executable).parent)))
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    # An unknown key is only a warning, and other units' warnings are printed too.
    assert (done.returncode, unit.name in done.stderr) == (0, False), done.stderr
