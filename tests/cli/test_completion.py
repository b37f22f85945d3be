import re
import subprocess
import sys
from pathlib import Path

from tests.support.installs import ROOT
from tests.support.manual import section
from tests.support.server import environment


def test_the_manuals_line_makes_bash_complete_commands():
    line = re.search(r"`(eval .*bash_source.*?)`", section("operations", "Shell completion"))[1]
    tab = "COMP_WORDS=(checkerq queue pa); COMP_CWORD=2; _checkerq_completion checkerq"
    env = environment(PYTHONPATH=ROOT)
    env["PATH"] = f"{Path(sys.executable).parent}:{env['PATH']}"
    script = f'{line}; {tab}; echo "${{COMPREPLY[@]}}"'
    ended = subprocess.run(["bash", "-c", script], env=env, capture_output=True, text=True)
    assert ended.stdout == "pause\n", ended.stderr
