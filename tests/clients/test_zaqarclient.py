"""python-zaqarclient against a real server. 3.0.1 is the last release that speaks v1.1."""

import subprocess

import pytest

from tests.clients import zaqarclient_v1_1, zaqarclient_v2
from tests.support.installs import installed
from tests.support.server import Server, environment

pytestmark = pytest.mark.slow

SCRIPTS = {"3.0.1": zaqarclient_v1_1, "4.7.0": zaqarclient_v2}


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    """One server will do, as each scenario has projects of its own."""
    server = Server(["--bind", "127.0.0.1:0"], tmp_path_factory.mktemp("zaqarclient"))
    yield server.url
    server.close()
    assert "Traceback" not in server.output, server.output


@pytest.mark.parametrize(
    ("release", "scenario"),
    [(r, name) for r, script in SCRIPTS.items() for name in script.SCENARIOS],
)
def test_with_the_unchanged_client(url, release, scenario):
    python = installed(f"python-zaqarclient=={release}") / "bin/python"
    command = [python, "-I", SCRIPTS[release].__file__, url, scenario]
    done = subprocess.run(command, env=environment(), capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
