"""The manual's shell examples, run as written but for their hosts and paths."""

import json
import shlex
import socket
import subprocess
import uuid

import pytest

from tests.support.calls import ok
from tests.support.manual import example
from tests.support.server import CHECKERQ, environment

API = "/checker/v1"
ADDRESSES = ("http://127.0.0.1:8888", "http://localhost:8888", "https://queue.example.org")
PRELUDE = f"""
checkerq() {{ {shlex.join(CHECKERQ)} "$@"; }}
curl() {{ command curl --silent --show-error --fail-with-body "$@"; }}
uuidgen() {{ echo {uuid.uuid4()}; }}
"""


@pytest.fixture
def server(start_server):
    return start_server()


@pytest.fixture
def shell(tmp_path):
    def run(server, script, swaps=(), **env):
        for written, real in {**dict.fromkeys(ADDRESSES, server.url), **dict(swaps)}.items():
            script = script.replace(written, real)
        ended = subprocess.run(
            ["sh", "-ec", PRELUDE + script],
            cwd=tmp_path,
            env=environment(CHECKERQ_URL=server.url, **env),
            capture_output=True,
            text=True,
            timeout=120,
        )
        assert ended.returncode == 0, ended.stdout + ended.stderr
        return ended.stdout

    return run


@pytest.fixture
def own_url():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield f"http://127.0.0.1:{listener.getsockname()[1]}"


def test_files_are_submitted_and_a_pattern_leases(server, shell, tmp_path):
    for name in ("main.c", "util.h"):
        (tmp_path / name).write_text(name)
    shell(server, example("checker-api", "-F main.c"), {"/jobs/": "/cs101/lab1/"})
    (leased,) = json.loads(shell(server, example("scheduling", "/*/lease")))["submissions"]
    assert sorted(file["name"] for file in leased["files"]) == ["main.c", "util.h"]


def test_a_callback_and_an_events_queue_are_set(server, shell, own_url):
    shell(server, example("delivery", '"callback"'), {"http://127.0.0.1:9000": own_url})
    shell(server, example("delivery", "events_queue"))
    assert ok(server.client().get(f"{API}/queue/jobs"))["length"] == 1
    assert ok(server.client().get(f"{API}/project"))["events_queue"] == "events"


def test_metadata_is_patched(server, shell):
    server.client().put("/v2/queues/jobs").raise_for_status()
    shell(server, example("zaqar-api", "json-patch"))
    assert ok(server.client().get("/v2/queues/jobs"))["_default_message_ttl"] == 600


def test_an_xqueue_site_is_set_up(start_server, shell, own_url, tmp_path):
    settings = example("xqueue", "public_url", "toml").replace("172.18.0.0/16", "127.0.0.1/32")
    (tmp_path / "checkerq.toml").write_text(settings.replace("0.0.0.0", "127.0.0.1"))
    server = start_server("--config", "checkerq.toml")
    accounts = example("xqueue", "account add lms").partition("checkerq serve")[0]
    key = shell(server, accounts).split()[-1]
    for words in ("max_attempts=unlimited", '"lease_seconds": 300'):
        shell(server, example("xqueue", words), STAFF_KEY=key)
    made = shell(
        server, example("xqueue", '"push"'), {"http://grader:1710": own_url}, STAFF_KEY=key
    )
    staff = server.client("site")
    staff.headers["Authorization"] = f"Bearer {key}"
    settings = ok(staff.get(f"{API}/queue/openedx?detailed=true"))["settings"]
    assert (settings["max_attempts"], settings["lease_seconds"]) == (-1, 300)
    assert json.loads(made)["endpoint"] == own_url


def test_a_host_makes_accounts_and_quotas(start_server, shell, tmp_path):
    data = str(tmp_path / "data")
    server = start_server("--auth", "accounts", "--data", data)
    first_admin = example("security", "account add root").splitlines()[0]
    steps = [first_admin, example("security", "cs101-lms"), example("security", "quota set")]
    swaps = {"/srv/checkerq": data, "https://grade.example.org:8443": server.url}
    shown = shell(server, "\n".join([*steps, "checkerq account list"]), swaps)
    assert all(expected in shown for expected in ("5000", "cs101-lms", "labs/*"))


def test_pools_are_added_drained_and_given_flavors(server, shell, new_database, tmp_path):
    server.client("physics").put("/v2/queues/cs101").raise_for_status()
    swaps = {
        "mongodb://ada:secret@east1,east2/queues?replicaSet=east": new_database(),
        "/var/lib/checkerq": str(tmp_path),
    }
    shell(server, example("pools", "pool add east"), swaps)
    move, _, drain = example("pools", "pool drain east").splitlines()
    shell(server, "\n".join([move, drain, example("pools", "flavor add")]))
    client = server.client()
    assert ok(client.get("/v2/pools/east"))["weight"] == 0
    assert ok(client.get("/v2/flavors/gold"))["pool_list"] == ["east"]
