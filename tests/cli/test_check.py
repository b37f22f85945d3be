import asyncio
import json
import time

import pytest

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
    [(None, "is not there"), (b"", "wiped or replaced"), (b"junk" * 500, "cannot be used")],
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


def test_a_store_that_does_not_answer_fails_without_showing_its_password():
    uri = f"mongodb://ada:hunter2@127.0.0.1:{free_port()}/q?serverSelectionTimeoutMS=100"
    ended = checkerq.run("check", "--store", uri, "--json")
    assert (ended.exit_code, states(ended)) == (1, {"default": "failed"})
    assert "hunter2" not in ended.output
