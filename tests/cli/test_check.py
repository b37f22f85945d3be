import asyncio
import itertools
import json
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import pytest

from checkerq.cli.local import opened
from checkerq.model import QueueKey
from checkerq.storage import Store
from tests.support.commands import Commands
from tests.support.mongod import free_port

checkerq = Commands(None)


@pytest.fixture
def east(tmp_path):
    """The file of a pool that is registered in the store in `tmp_path`."""

    async def register():
        store = Store(f"sqlite://{tmp_path}/checkerq.db", time.time)
        await store.registry.put_pool(
            "east", f"sqlite://{tmp_path}/east.db?synchronous=normal", 1, {}
        )
        await store.close()

    asyncio.run(register())
    return tmp_path / "east.db"


def states(ended):
    return {row["pool"]: row["state"] for row in json.loads(ended.stdout)["pools"]}


def test_a_missing_embedded_store_is_reported_and_not_created(tmp_path):
    for flags in (("--data", tmp_path / "new"), ("--store", f"sqlite://{tmp_path}/new/q.db")):
        assert "`serve` will create it" in checkerq("check", *flags)
    assert list(tmp_path.iterdir()) == []


def test_a_store_that_could_not_be_created_is_a_bad_setting(tmp_path):
    (tmp_path / "file").touch()
    assert "not a folder" in checkerq.refusal("check", "--data", tmp_path / "file/data", status=2)


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ("wrokers = 2", "unknown setting 'wrokers'"),
        ('bind = "0.0.0.0:0"', "listens only on loopback"),
        ('tls_certificate = "none.pem"\ntls_key = "none.pem"', "Cannot use tls_certificate"),
        ('store = "postgres://db/q"', "unknown scheme"),
    ],
)
def test_what_serve_would_refuse_is_refused(tmp_path, settings, complaint):
    (tmp_path / "checkerq.toml").write_text(settings)
    assert complaint in checkerq.refusal("check", "--config", tmp_path / "checkerq.toml", status=2)


def test_a_running_servers_own_settings_pass(start_server, store_uri):
    server = start_server("--store", store_uri)
    ended = checkerq.run("check", "--store", store_uri, "--bind", server.address, "--json")
    assert (ended.exit_code, states(ended)) == (0, {"default": "ok"})


def test_risks_are_warnings(tmp_path, east):
    printed = checkerq("check", "--data", tmp_path, "--auth", "accounts")
    assert "Warning: Pool east:" in printed
    assert "Warning: There is no account yet" in printed


@pytest.mark.parametrize(
    ("left", "complaint"),
    [(None, "is not there"), (b"", "has been emptied"), (b"junk" * 500, "cannot be used")],
    ids=["missing", "wiped", "damaged"],
)
def test_a_lost_pool_fails_by_name(tmp_path, east, left, complaint):
    east.unlink()
    if left is not None:
        east.write_bytes(left)
    ended = checkerq.run("check", "--data", tmp_path, "--json")
    assert (ended.exit_code, states(ended)) == (1, {"default": "ok", "east": "failed"})
    assert complaint in ended.stderr.partition("Pool east: ")[2]
    assert east.exists() == (left is not None)


def test_a_pool_that_was_replaced_by_another_store_fails(tmp_path, east):
    shutil.copy(tmp_path / "checkerq.db", east)
    assert "wiped or replaced" in checkerq.run("check", "--data", tmp_path).stderr


@pytest.mark.parametrize(("name", "pool"), [("checkerq.db", "default"), ("east.db", "east")])
@pytest.mark.parametrize("part", ["messages", "by_turn", "parts"])
def test_a_zeroed_page_is_found(tmp_path, east, name, pool, part):
    with closing(sqlite3.connect(tmp_path / name)) as db:
        sql = "SELECT rootpage, page_size FROM sqlite_master, pragma_page_size WHERE name = ?"
        page, size = db.execute(sql, [part]).fetchone()
    with (tmp_path / name).open("r+b") as file:
        file.seek((page - 1) * size)
        file.write(bytes(size))
    ended = checkerq.run("check", "--data", tmp_path, "--json")
    assert (ended.exit_code, states(ended)[pool]) == (1, "failed")
    assert f"{name} is damaged" in ended.stderr


def test_no_command_takes_an_emptied_store_for_a_new_one(tmp_path):
    (tmp_path / "checkerq.db").touch()
    (tmp_path / "copy.db").write_text("good")
    for *command, status in (
        ("check", 1),
        ("shrink", 1),
        ("backup", tmp_path / "copy.db", "--force", 1),
        ("account", "list", 2),
    ):
        ended = checkerq.run(*command, "--data", tmp_path)
        assert (ended.exit_code, "has been emptied" in ended.stderr) == (status, True)
    serve = [sys.executable, "-m", "checkerq", "serve", "--bind", "127.0.0.1:0", "--data", tmp_path]
    served = subprocess.run(serve, capture_output=True, text=True, timeout=120)
    assert (served.returncode, "has been emptied" in served.stderr) == (2, True)
    assert [(tmp_path / name).read_text() for name in ("checkerq.db", "copy.db")] == ["", "good"]


def test_a_store_that_every_user_can_read_gets_a_warning():
    # The parents of `tmp_path` are private.
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        checkerq("account", "add", "ada", "--project", "cs", "--role", "admin", "--data", folder)
        for folder_mode, mode in ((0o700, 0o644), (0o755, 0o600), (0o755, 0o644)):
            Path(folder).chmod(folder_mode)
            Path(folder, "checkerq.db").chmod(mode)
            warned = "Give it mode 0600" in checkerq("check", "--data", folder)
            assert warned == ((folder_mode, mode) == (0o755, 0o644))


def test_a_store_that_does_not_answer_fails_without_showing_its_password():
    uri = f"mongodb://ada:hunter2@127.0.0.1:{free_port()}/q?serverSelectionTimeoutMS=100"
    ended = checkerq.run("check", "--store", uri, "--json")
    assert (ended.exit_code, states(ended)) == (1, {"default": "failed"})
    assert "hunter2" not in ended.output


def test_several_projects_bring_warnings_of_what_they_share(tmp_path):
    logins = "https://a:hunter2@lms.example.org,one=https://a:hunter2@own.example.org"

    def warnings(**env):
        commands = Commands(None, CHECKERQ_DELIVERY_CREDENTIALS=logins, **env)
        found = json.loads(commands("check", "--json", "--data", tmp_path))["warnings"]
        return [warning for warning in found if "projects" in warning]

    def add(project, role):
        checkerq(
            "account", "add", project, "--project", project, "--role", role, "--data", tmp_path
        )

    async def make_queues(*projects):
        async with opened(f"sqlite://{tmp_path}/checkerq.db") as store:
            for project, name in itertools.product(projects, "ab"):
                await store.put_queue(QueueKey(project, name), lambda _: b"{}")

    add("ops", "admin")
    add("one", "member")
    asyncio.run(make_queues("one"))
    assert warnings() == []
    asyncio.run(make_queues("one-b", "two"))
    quotas, login = warnings(CHECKERQ_QUOTAS_BYTES="1G")
    assert "3 projects" in quotas
    assert quotas.endswith("unlimited: messages, requests_per_second.")
    assert "lms.example.org" in login
    assert "hunter2" not in login
    limited = {
        f"CHECKERQ_QUOTAS_{name}": "9" for name in ("BYTES", "MESSAGES", "REQUESTS_PER_SECOND")
    }
    assert warnings(**limited) == [login]
