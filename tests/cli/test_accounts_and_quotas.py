import json
import os

import pytest
from click.testing import CliRunner

from checkerq.cli import main
from tests.support.accounts import PASSWORD

LMS = ("lms", "--project", "course", "--role", "producer", "--role", "reader", "--queue", "cs*")


@pytest.fixture
def checkerq(tmp_path, monkeypatch):
    """Runs a command in this process. Returns its output, or its complaint if it must fail."""
    monkeypatch.chdir(tmp_path)
    cleared = {n: None for n in os.environ if n.startswith("CHECKERQ_") or "proxy" in n.lower()}

    def run(*arguments, status=0, env=None, stdin=None):
        done = CliRunner().invoke(main, arguments, stdin, cleared | (env or {}), False)
        assert done.exit_code == status, done.output
        return (done.stderr if status else done.stdout).strip()

    return run


@pytest.fixture
def served(checkerq, start_server):
    """A server with accounts on, and the environment of its first admin."""
    key = checkerq("account", "add", "root", "--project", "ops", "--role", "admin", "--data", "d")
    server = start_server("--auth", "accounts", "--data", "d")
    return server, {"CHECKERQ_URL": server.url, "CHECKERQ_KEY": key}


def test_accounts_are_managed_on_the_store_directly(checkerq, store_uri):
    # The flag outranks an environment that is set up for a server.
    env = {"CHECKERQ_URL": "http://127.0.0.1:0", "CHECKERQ_KEY": "cq_other"}

    def account(*arguments, **options):
        return checkerq("account", *arguments, "--store", store_uri, env=env, **options)

    key = account("add", *LMS)
    assert key.startswith("cq_")
    assert "exists" in account("add", *LMS, status=1)
    (listed,) = json.loads(account("list", "--json"))
    assert (listed["roles"], listed["queues"]) == (["producer", "reader"], ["cs*"])
    assert account("rotate", "lms") != key
    account("remove", "lms")
    assert json.loads(account("list", "--json")) == []


def test_accounts_are_managed_through_a_server(checkerq, served):
    server, env = served

    def status(secret):
        return server.client(auth=("lms", secret)).get("/v1.1/queues").status_code

    key = checkerq("account", "add", *LMS, "--password-stdin", env=env, stdin=f"{PASSWORD}\r\n")
    assert status(key) == status(PASSWORD) == 200
    assert "course" in checkerq("account", "list", env=env)
    assert "role admin" in checkerq("account", "list", "--key", key, env=env, status=1)
    new = checkerq("account", "rotate", "lms", env=env)
    assert (status(key), status(new)) == (401, 200)
    assert "only admin" in checkerq("account", "remove", "root", env=env, status=1)
    assert "no account 'x'" in checkerq(
        "account", "remove", "lms", "--hand-to", "x", env=env, status=1
    )
    checkerq("account", "remove", "lms", env=env)
    assert status(new) == 401
    assert not any(secret in server.output for secret in (key, new, PASSWORD, env["CHECKERQ_KEY"]))


def test_quotas_are_set_shown_and_reset(checkerq, served):
    _, env = served
    checkerq("quota", "set", "a/b", "messages=5", "queues=-1", "bytes=1G", env=env)
    rows = [line.split() for line in checkerq("quota", "show", "a/b", env=env).splitlines()]
    assert ["messages", "5", "0", "override"] in rows
    assert ["bytes", "1073741824", "0", "override"] in rows
    assert "a size" in checkerq("quota", "set", "a/b", "bytes=30d", env=env, status=2)
    assert ["queues", "unlimited", "0", "override"] in rows
    assert "mesages" in checkerq("quota", "set", "a/b", "mesages=5", env=env, status=1)
    checkerq("quota", "reset", "a/b", env=env)
    assert json.loads(checkerq("quota", "show", "a/b", "--json", env=env))["overrides"] == {}


def test_a_mistyped_folder_is_not_taken_for_an_empty_store(checkerq):
    assert "no store" in checkerq("account", "list", "--data", "typo", status=2)


def test_a_store_and_a_server_cannot_both_be_named(checkerq):
    both = ("--data", "d", "--url", "http://127.0.0.1:0")
    assert "not both" in checkerq("account", "list", *both, status=2)
