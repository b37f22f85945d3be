"""python-zaqarclient 3.0.1, the last release that speaks v1.1, against a real server."""

import subprocess

import pytest

from tests.clients import zaqarclient_v1_1 as script
from tests.support.installs import installed
from tests.support.server import Server, environment


@pytest.fixture(scope="module")
def python():
    return installed("python-zaqarclient==3.0.1") / "bin/python"


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    """One server will do, as each scenario has projects of its own."""
    server = Server(["--bind", "127.0.0.1:0"], tmp_path_factory.mktemp("zaqarclient"))
    yield server.url
    server.close()
    assert "Traceback" not in server.output, server.output


@pytest.mark.parametrize("scenario", script.SCENARIOS)
def test_with_the_unchanged_client(python, url, scenario):
    command = [python, "-I", script.__file__, url, scenario]
    done = subprocess.run(command, env=environment(), capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
