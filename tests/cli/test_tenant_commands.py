"""One real server with accounts. Each test has its own project."""

import json
import time
from contextlib import closing

import pytest

from tests.support import uploads
from tests.support.calls import CHECKER_QUEUE, ok
from tests.support.commands import Commands
from tests.support.server import Server, until

pytestmark = pytest.mark.slow


class Host:
    def __init__(self, server, key):
        self.server, self.key, self.admin = server, key, Commands(server.url, CHECKERQ_KEY=key)

    def graded(self, project, state="SUCCESS", report=None, **fields):
        http = self.server.client(headers={"X-Auth-Token": self.key, "X-Project-Id": project})
        body = {"type": "essay", "payload": 1, **fields}
        made = ok(http.post(f"{CHECKER_QUEUE}/submission", json=body), 201)
        ok(http.post(f"{CHECKER_QUEUE}/lease", json={"checker": "runner-1"}), 201)
        result = {"state": state, "result": {"score": 1}, **(report or {})}
        ok(http.patch(made["url"], json=result), 204)
        return made["id"]


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    folder = tmp_path_factory.mktemp("host")
    add = ["account", "add", "root", "--project", "ops", "--role", "admin", "--data", folder]
    key = Commands("")(*add).strip()
    with closing(
        Server(["--bind", "127.0.0.1:0", "--auth", "accounts", "--data", folder], folder)
    ) as server:
        yield Host(server, key)
    assert "Traceback" not in server.output, server.output


def row(table, first):
    header, *lines = (line.split() for line in table.splitlines())
    return dict(zip(header, next(line for line in lines if line[0] == first), strict=False))


def test_a_project_is_listed_suspended_and_removed_while_an_owner_is_erased(host):
    admin = host.admin
    host.graded("acme/1")
    host.graded("school", owner="ada")
    admin("account", "add", "team-7", "--project", "school", "--owner", "ada")
    admin("quota", "set", "acme/1", "queues=5")
    admin("queue", "set", "jobs", "closes=2100-01-01", "--project", "acme/1")
    suspended = admin.run("project", "suspend", "acme/1", "--reason", "Unpaid.")
    assert "jobs closes at 2100-01-0" in suspended.stderr
    listed = row(admin("project", "list"), "acme/1")
    shown = [listed[name] for name in ("STATE", "QUEUES", "JOBS", "QUOTAS")]
    assert shown == ["suspended", "1", "1", "queues=5"]
    assert row(admin("project", "list", "--month", "2001-01"), "acme/1")["JOBS"] == "0"
    assert "Unpaid." in admin("project", "show", "acme/1")
    admin("queue", "set", "jobs", f"closes={time.time()}", "--project", "acme/1")
    assert "jobs closed at" in admin.run("project", "resume", "acme/1").stderr

    erase = ["owner", "erase", "ada", "--project", "school"]
    for command in (["project", "remove", "acme/1"], erase):
        declined = admin.run(*command, stdin="n\n")
        assert (declined.exit_code, "Nothing was changed" in declined.stderr) == (1, True)
    assert "submissions 1 (unfinished 0)" in admin(*erase, "--dry-run")
    assert json.loads(admin("project", "show", "acme/1", "--json"))["state"] == "active"

    admin("project", "remove", "acme/1", "--yes", "--no-wait")
    erased = admin.run(*erase, "--yes")
    assert "Erased: submissions 1, marks 0, events 0." in erased.stdout
    assert "account remove team-7" in erased.stderr
    until(lambda: "acme/1" not in admin("project", "list"))
    records = json.loads(admin("audit", "--json", "--limit", 0))
    assert [(r["account"], r["action"]) for r in records if r["project"] == "acme/1"] == [
        ("root", "project.remove")
    ]
    assert records[0]["details"]["owner"] in erased.stdout
    assert (records[-1]["account"][:6], records[-1]["details"]["name"]) == ("local:", "root")


def test_a_grader_that_fails_every_job_shows_in_the_lists(host):
    for _ in range(3):
        host.graded("broken", "ERROR")
    queues = host.admin("queue", "list", "--project", "broken")
    assert (row(queues, "jobs")["FAILED"], "got no grade" in queues) == ("3/3", True)
    until(lambda: "failing" in host.admin("attention"))
    assert row(host.admin("attention"), "failing")["PROJECT"] == "broken"
    checker = row(host.admin("checker", "list", "--project", "broken"), "runner-1")
    assert (checker["ACCOUNT"], checker["STATE"], checker["QUEUES"]) == ("root", "idle", "jobs")


def test_a_mistyped_project_gets_a_hint(host):
    submission = host.graded("physics")
    for command in (
        ["queue", "list", "--project", "phisics"],
        ["checker", "list", "--project", "phisics"],
        ["submission", "list", "jobs", "--project", "phisics"],
        ["marks", "jobs", "--project", "phisics"],
        ["queue", "pause", "jobs", "--project", "phisics"],
        ["quota", "show", "phisics"],
        ["audit", "phisics"],
        ["project", "suspend", "phisics"],
        ["queue", "set", "jobs", "paused=yes", "--project", "phisics"],
    ):
        assert "Did you mean 'physics'?" in host.admin.run(*command).stderr, command
    assert "The projects are" in host.admin.run("queue", "list", "--project", "zzz").stderr
    assert host.admin.run("queue", "list").stderr == ""
    for command in (["show"], ["download"], ["delete", "--yes"]):
        ended = host.admin.run("submission", *command, submission)
        assert "in the project 'physics'" in ended.stderr, command


def test_a_key_does_not_act_on_its_own_project_when_another_is_named(host):
    host.graded("spring", owner="ada")
    key = host.admin("account", "add", "ta", "--project", "spring", "--role", "member").strip()
    staff = Commands(host.server.url, CHECKERQ_KEY=key)
    for command in (
        ["owner", "erase", "ada", "--yes"],
        ["queue", "delete", "jobs", "--yes"],
        ["marks", "jobs"],
        ["submit", "jobs", __file__],
    ):
        refusal = staff.refusal(*command, "--project", "autumn", status=2)
        assert "belongs to the project 'spring'" in refusal
    assert row(staff("marks", "jobs", "--project", "spring"), "ada")["SUBMISSIONS"] == "1"


def test_a_limit_is_lifted_with_the_word_unlimited(host):
    host.admin("quota", "set", "large", "queues=unlimited", "bytes=unlimited")
    quotas = json.loads(host.admin("quota", "show", "large", "--json"))
    assert quotas["overrides"] == {"queues": -1, "bytes": -1}
    changed = host.admin("queue", "set", "jobs", "max_attempts=unlimited", "--project", "large")
    assert changed.split()[-2:] == ["max_attempts", "-1"]


def test_a_submissions_files_are_saved_inside_the_folder(host, tmp_path):
    files = {"src/a.py": b"1", "../../up": b"2", "/up": b"3"}
    report = {"result_files": uploads.encoded({"log": b"4", "key": b"5"}), "private_files": ["key"]}
    made = host.graded("files", report=report, files=uploads.encoded(files))
    download = ["submission", "download", made, tmp_path / "a/b", "--project", "files"]
    printed = host.admin(*download).split()
    saved = {
        str(p.relative_to(tmp_path / "a/b")): p.read_bytes()
        for p in tmp_path.rglob("*")
        if p.is_file()
    }
    assert saved == {
        "files/src/a.py": b"1",
        "files/up": b"2",
        "files/2_up": b"3",
        "result_files/log": b"4",
        "private_files/key": b"5",
    }
    assert len(printed) == 5
    assert "not empty" in host.admin.refusal(*download, status=2)


def test_marks_say_why_a_private_number_is_missing(host):
    host.graded("contest", owner="ada", report={"private": {"F1": 0.5}})
    host.admin("queue", "set", "jobs", "rank_by=private.F1", "--project", "contest")
    key = host.admin("account", "add", "site", "--project", "contest", "--role", "producer").strip()
    assert "Only staff see" in host.admin.run("marks", "jobs", "--key", key).stderr
    assert "Only staff see" not in host.admin.run("marks", "jobs", "--project", "contest").stderr


def test_a_csv_that_excel_would_change_comes_with_advice(host):
    host.graded("spies", owner="007")
    plain, excel = (
        host.admin.run("marks", "jobs", "--project", "spies", flag) for flag in ("--csv", "--excel")
    )
    assert ("\n007,1," in plain.stdout, "such as 007" in plain.stderr) == (True, True)
    assert ('\n"=""007""",1,' in excel.stdout, excel.stderr) == (True, "")
