"""A client that openapi-python-client generates as the manual says, against a real server."""

import os
import subprocess
from pathlib import Path

import pytest

from tests.support.installs import installed
from tests.support.manual import example
from tests.support.server import environment, run

pytestmark = pytest.mark.slow


def test_a_generated_client_completes_the_grading_cycle(start_server, tmp_path):
    store = ("--store", f"sqlite://{tmp_path}/store.db")
    added = run("account", "add", "root", "--project", "course", "--role", "admin", *store)
    server = start_server(*store, env={"CHECKERQ_AUTH": "accounts"})
    programs = installed("openapi-python-client==0.29.1") / "bin"
    env = environment(
        PATH=f"{programs}{os.pathsep}{os.environ['PATH']}",
        PYTHONPATH=tmp_path,
        CHECKERQ_URL=server.url,
        CHECKERQ_KEY=added.stdout.strip(),
    )

    def output(*command):
        done = subprocess.run(
            command, cwd=tmp_path, env=env, capture_output=True, text=True, timeout=240
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    (tmp_path / "generator.yaml").write_text(example("openapi", "content_type", "yaml"))
    output("sh", "-c", example("openapi", "generate"))
    cycle = example("openapi", "submit.sync", "python")
    assert output("python", "-c", cycle) == example("openapi", "SUCCESS", "text")
    output("python", Path(__file__).with_name("generated_client.py"))
    # The generator numbers a class if it finds no name for it.
    assert [path.name for path in tmp_path.glob("checkerq_api/models/*_type_[0-9]*")] == []
