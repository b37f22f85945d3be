import json
import os
import unicodedata

import pytest

from tests.support.commands import Commands
from tests.support.proxy import proxy_to
from tests.support.workers import write

NOT_UNICODE = os.fsdecode(b"L\xf6sung")


@pytest.fixture
def checkerq(shared_server):
    return Commands(shared_server.url)


@pytest.fixture
def folder(tmp_path):
    for owner in ("ada", "bob"):
        write(tmp_path / "class" / owner / "main.py", owner)
    return tmp_path / "class"


@pytest.fixture
def each(checkerq, queue, folder):
    def run(*options, status=0):
        ended = checkerq.run("submit", queue, "--each", folder, "--json", *options)
        assert ended.exit_code == status, ended.output
        run.stderr, run.rows = ended.stderr, {r["entry"]: r for r in json.loads(ended.stdout)}
        return {name: row["outcome"] for name, row in run.rows.items()}

    return run


def names_in(client, submission_id):
    return [file.name for file in client.get(submission_id.strip()).files]


def test_a_folder_keeps_its_paths_and_names_all_it_leaves_out_but_junk(
    checkerq, client, queue, folder
):
    ada = folder / "ada"
    for name in ("src/é.py", ".gitignore", ".git/config", "__MACOSX/x", "src/._é.py"):
        write(ada / name, "x")
    links = {"copy": "main.py", "stolen": "../bob/main.py", "up": "..", "lib": "src"}
    for name, target in (links | {"broken": "gone", "loop": "loop"}).items():
        (ada / name).symlink_to(target)
    os.mkfifo(ada / "pipe")
    ended = checkerq.run("submit", queue, ada)
    assert names_in(client, ended.stdout) == [".gitignore", "copy", "main.py", "src/é.py"]
    assert ended.stderr.replace(f"Left out {ada}/", "").splitlines() == [
        "broken: it is a broken link.",
        "lib: it is a link to a folder.",
        "loop: it is a broken link.",
        "pipe: it is not an ordinary file.",
        "stolen: it is a link that leads outside the folder.",
        "up: it is a link that leads outside the folder.",
    ]


def test_beside_other_paths_a_folder_keeps_its_name(checkerq, client, queue, folder):
    printed = checkerq("submit", queue, folder / "ada", folder / "bob" / "main.py")
    assert names_in(client, printed) == ["ada/main.py", "main.py"]


def test_only_what_changed_is_sent_even_if_it_changes_back(each, client, queue, folder):
    assert each("--dry-run") == {"ada": "to send", "bob": "to send"}
    assert each() == {"ada": "sent", "bob": "sent"}
    assert each() == {"ada": "unchanged", "bob": "unchanged"}
    for text in ("second", "ada"):
        write(folder / "ada" / "main.py", text)
        assert each() == {"ada": "sent", "bob": "unchanged"}
    (folder / "bob" / "main.py").rename(folder / "bob" / "other.py")
    assert each() == {"ada": "unchanged", "bob": "sent"}
    assert each("--again") == each("--payload", "1") == {"ada": "sent", "bob": "sent"}
    assert [mark.submissions for mark in client.marks(queue)] == [5, 4]


def test_cancelled_work_is_sent_again(each, client, folder):
    each()
    write(folder / "ada" / "main.py", "second")
    for _ in range(2):
        each()
        cancelled = {row["id"] for row in each.rows.values()}
        for one in cancelled:
            client.cancel(one)
        assert each() == {"ada": "sent", "bob": "sent"}
        assert cancelled.isdisjoint(row["id"] for row in each.rows.values())


def test_two_runs_that_saw_the_same_marks_make_one_submission(each, shared_server, client, queue):
    each()
    with proxy_to(shared_server) as proxy:
        proxy.always["/marks"] = (200, b'{"marks": []}')
        assert each("--url", proxy.url) == {"ada": "sent", "bob": "sent"}
    assert [one.owner for one in client.list(queue)] == ["ada", "bob"]


def test_each_entry_that_cannot_be_sent_is_named_and_stops_no_other(
    each, checkerq, client, queue, folder, tmp_path
):
    checkerq("queue", "set", queue, "max_file_bytes=1K")
    write(folder / "big" / "data", "x" * 2000)
    write(folder / "empty" / ".DS_Store", "junk")
    write(folder / "latin" / NOT_UNICODE, "x")
    write(folder / NOT_UNICODE / "main.py", "x")
    zoe = unicodedata.normalize("NFD", "Zoë.zip")
    for name in (zoe, "Zoë/main.py", "README.md", ".idea/x", "__MACOSX/x", "z. b.TAR.GZ"):
        write(folder / name, "x")
    (folder / "outside").symlink_to(write(tmp_path / "secret" / "key", "x").parent)
    (folder / "everyone").symlink_to(".")
    (folder / "ada" / "peek").symlink_to("../bob/main.py")

    outcomes = each(status=1)
    causes = {
        "big": "at most 1024 bytes",
        "empty": "no files",
        "latin": "L\\xf6sung is not valid Unicode",
        "L\\xf6sung": "not valid Unicode",
        zoe: "the same owner",
        "Zoë": "the same owner",
        "README.md": "--lone-files",
        "outside": "leads outside",
        "everyone": "leads outside",
    }
    sent = dict.fromkeys(["ada", "bob", "z. b.TAR.GZ"], "sent")
    assert outcomes == dict.fromkeys(causes, "failed") | sent | {".idea": "skipped"}
    for name, words in causes.items():
        assert words in each.rows[name]["error"]
        assert name in each.stderr
    assert "Left out ada/peek" in each.stderr
    assert ".idea" in each.stderr
    files = {mark.owner: names_in(client, mark.id) for mark in client.marks(queue)}
    assert files == {"ada": ["main.py"], "bob": ["main.py"], "z. b": ["z. b.TAR.GZ"]}


def test_a_lone_file_is_an_owners_work_only_when_that_is_said(each, folder):
    write(folder / "cy.d.py", "x")
    assert each("--lone-files", "skip")["cy.d.py"] == "skipped"
    assert each("--lone-files", "send", "--problem", "p")["cy.d.py"] == "sent"
    assert each.rows["cy.d.py"]["owner"] == "cy.d"


def test_a_closed_queue_is_reported_once_and_staff_can_waive_it(each, checkerq, queue):
    checkerq("queue", "set", queue, "closes=2001-01-01")
    assert each(status=1) == {"ada": "failed", "bob": "failed"}
    assert "Not sent: ada, bob\n  The queue closed at" in each.stderr
    assert each("--exempt") == {"ada": "sent", "bob": "sent"}


def test_it_gives_up_on_a_server_that_has_gone(each, shared_server, folder):
    write(folder / "cy" / "main.py", "x")
    with proxy_to(shared_server) as proxy:
        proxy.always["POST"] = (502, b"")
        assert set(each("--url", proxy.url, "--retry-for", 0, status=1).values()) == {"failed"}
    assert sum("POST" in line for line in proxy.seen) == 2


def test_waiting_fails_if_any_work_has_no_grade_and_a_bad_ranking_is_no_obstacle(
    each, checkerq, client, queue
):
    each()
    checkerq("queue", "set", queue, "rank_by=F1")
    client.lease(queue).succeed({"dev": {"F1": 1}, "test": {"F1": 2}})
    client.lease(queue).fail({})
    assert each("--wait", status=1) == {"ada": "unchanged", "bob": "unchanged"}
    assert "Ended without a grade: bob" in each.stderr


def test_options_that_do_not_fit_together_are_refused(checkerq, folder, tmp_path):
    (empty := tmp_path / "empty").mkdir()
    for arguments, words in [
        (["q", "--each", folder, "--owner", "ada"], "no --owner"),
        (["q", "--each", folder, __file__], "no FILE"),
        (["q*", "--each", folder], "must not hold *"),
        (["q", "--each", empty], "is empty"),
        (["q", empty], "no files"),
        (["q", folder, "--dry-run"], "only with --each"),
    ]:
        assert words in checkerq.refusal("submit", *arguments, status=2)
