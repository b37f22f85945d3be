"""Opt-in. CHECKERQ_TEST_KEYSTONE_URL is a Keystone's /v3 URL, and CHECKERQ_TEST_KEYSTONE_PASSWORD
is the password of its user admin, in the project admin."""

import os
import subprocess

import pytest

from tests.clients import zaqarclient_keystone as script
from tests.support.installs import installed
from tests.support.server import environment

URL = os.environ.get("CHECKERQ_TEST_KEYSTONE_URL")


@pytest.mark.skipif(not URL, reason="CHECKERQ_TEST_KEYSTONE_URL names no Keystone")
def test_the_unchanged_client_logs_in_through_keystone(start_server):
    password = os.environ["CHECKERQ_TEST_KEYSTONE_PASSWORD"]
    login = {"AUTH_URL": URL, "USERNAME": "admin", "PASSWORD": password, "PROJECT_NAME": "admin"}
    env = {f"CHECKERQ_KEYSTONE_{name}": value for name, value in login.items()}
    server = start_server("--auth", "keystone", env=env)
    assert server.client().get("/v1.1/queues", headers={"X-Auth-Token": "x"}).status_code == 401
    python = installed("python-zaqarclient==3.0.1") / "bin/python"
    done = subprocess.run(
        [python, "-I", script.__file__, server.url, URL],
        env=environment(OS_PASSWORD=password),
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
