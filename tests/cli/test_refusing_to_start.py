import socket
import sqlite3
import sys
from contextlib import closing

import pytest

from tests.support.server import refusal, run


@pytest.fixture
def refused(tmp_path):
    def refused(*arguments, env=None):
        return refusal(run("serve", "--bind", "127.0.0.1:0", *arguments, env=env, cwd=tmp_path))

    return refused


@pytest.fixture
def busy_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield listener.getsockname()[1]


def test_an_unknown_setting_in_the_file_is_named(refused, tmp_path):
    (tmp_path / "my.toml").write_text("wrokers = 2")
    line = refused("--config", "my.toml")
    assert line == "checkerq: my.toml: unknown setting 'wrokers'. Did you mean workers?\n"


def test_a_wrong_variable_is_named(refused):
    line = refused(env={"CHECKERQ_LIMITS_MAX_WAIT": "a while"})
    assert "CHECKERQ_LIMITS_MAX_WAIT must be" in line


def test_a_wrong_flag_is_named(refused):
    assert "--workers must be a whole number" in refused("--workers", "many")


def test_an_open_server_refuses_a_public_address_before_binding(refused, busy_port, tmp_path):
    # On a busy port, a server that tried to bind would give another reason, and never listen.
    said = refused("--bind", f"0.0.0.0:{busy_port}")
    assert "listens only on loopback" in said
    assert "--auth accounts" in said
    assert not any(tmp_path.iterdir())


def test_a_port_in_use_is_named_and_no_data_folder_is_made(refused, busy_port, tmp_path):
    address = f"127.0.0.1:{busy_port}"
    assert f"Cannot listen on {address}: Address already in use" in refused("--bind", address)
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("folder", ["file", "file/below"])
def test_a_data_folder_that_cannot_be_made_is_named(refused, tmp_path, folder):
    (tmp_path / "file").touch()
    line = refused("--data", folder)
    assert str(tmp_path / folder) in line
    assert "cannot be opened" in line


@pytest.mark.skipif(sys.platform == "darwin", reason="file names are UTF-8 in every locale")
def test_a_data_folder_that_the_locale_cannot_spell_is_named(refused, tmp_path):
    (tmp_path / "my.toml").write_text('data = "données"', encoding="utf-8")
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    assert "data is 'donn" in refused("--config", "my.toml", env=ascii_only)


def test_a_file_that_is_no_database_is_named_and_left_alone(refused, tmp_path):
    path, notes = tmp_path / "checkerq.db", "my notes\n" * 100
    path.write_text(notes)
    line = refused("--data", ".")
    assert str(path) in line
    assert "not a database" in line
    assert path.read_text() == notes


def test_a_newer_storage_format_asks_for_an_upgrade(refused, start_server, tmp_path):
    start_server().stop()
    with closing(sqlite3.connect(tmp_path / "checkerq-data/checkerq.db")) as db:
        db.execute("PRAGMA user_version = 999")
    line = refused()
    assert "storage format 999" in line
    assert "Upgrade checkerq" in line


@pytest.mark.parametrize(
    ("uri", "expected"),
    [
        ("queue.db", "has no scheme"),
        ("nosuch://ada:hunter2@localhost", "unknown scheme 'nosuch'"),
        ("sqlite://queue.db", "absolute path"),
        ("sqlite://[ada:hunter2]/queue.db", "store is not a valid URI"),
    ],
)
def test_a_wrong_store_uri_is_explained_without_its_password(refused, uri, expected):
    line = refused("--store", uri)
    assert expected in line
    assert "hunter2" not in line
