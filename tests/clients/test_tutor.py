"""Tutor and its XQueue plug-in, set up as the manual says."""

import asyncio
import json
import subprocess
from contextlib import closing

import httpx
import pytest

from checkerq.importing import xqueue_settings
from tests.support import calls
from tests.support import lms as xq
from tests.support.installs import installed
from tests.support.manual import example
from tests.support.server import environment, until

# Without --no-deps, Tutor would also install mypy and a Kubernetes client.
NEEDED = ("appdirs", "click", "importlib-metadata==8.7.0", "importlib-resources==6.5.2")
NEEDED += ("jinja2", "markupsafe", "packaging", "pycryptodome", "pyyaml", "typing-extensions")
NEEDED += ("zipp", "requests", "certifi", "charset-normalizer", "idna", "urllib3")


@pytest.fixture
def tutor(tmp_path):
    folder = installed("--no-deps", "tutor==22.0.3", "tutor-xqueue==22.0.0", *NEEDED)
    env = environment(TUTOR_ROOT=tmp_path, TUTOR_PLUGINS_ROOT=tmp_path / "plugins")
    (tmp_path / "plugins").mkdir()
    (tmp_path / "config.yml").write_text("PLUGINS: [xqueue]\n")

    def tutor(*arguments):
        command = [folder / "bin/tutor", *arguments]
        done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return tutor


async def test_the_lms_is_switched_while_xqueue_stays_and_staff_grade_by_hand(
    tutor, tmp_path, start_server
):
    (tmp_path / "plugins/checkerq.py").write_text(example("xqueue", "from tutor", "python"))
    for line in example("xqueue", "tutor plugins enable").splitlines():
        if not line.startswith("tutor local"):
            tutor(*line.split()[1:])
    settings = (tmp_path / "env/apps/openedx/settings/lms/production.py").read_text()
    assert 0 < settings.index("http://xqueue:8000") < settings.index("https://queue.example.org")
    assert "xqueue-consumer:" in (tmp_path / "env/local/docker-compose.yml").read_text()
    read, unread = xqueue_settings.read([tmp_path / "env/plugins/xqueue/apps/settings/tutor.py"])
    assert (read.databases["default"].host, list(read.users), unread) == ("mysql", ["lms"], [])

    server = start_server()
    submissions = ("xqueue", "submissions", "--url", server.url)
    with closing(xq.Site().start()) as lms:
        async with httpx.AsyncClient(base_url=server.url, trust_env=False, timeout=60) as api:
            await xq.submit(api, lms.url, xq.answer(), "openedx")
        staff, queue = server.client(), "/checker/v1/queue/openedx"
        calls.ok(staff.patch(queue, json={"max_attempts": -1, "lease_seconds": 1}), 204)
        for _ in range(3):
            printed = await asyncio.to_thread(tutor, *submissions, "show")
            until(lambda: staff.get(queue).json()["length"])
        shown = json.loads(printed[printed.index("{") :])
        tutor(*submissions, "grade", str(shown["id"]), shown["key"], "0.9", "true", "")
        (callback,) = await lms.received(1)
    assert json.loads(callback.grade) == {"correct": True, "score": 0.9, "msg": "<span></span>"}
