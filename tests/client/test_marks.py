"""Listing, regrading and marks, from Python and from the command line."""

import json

import pytest

from checkerq.cli.queue_settings import SETTINGS
from checkerq.client import Client, Regrade, Unreachable
from tests.support.commands import Commands
from tests.support.proxy import LOST_REPLY, proxy_to
from tests.support.server import until


@pytest.fixture
def checkerq(shared_server):
    return Commands(shared_server.url)


@pytest.fixture
def lab(client, queue):
    """ada scored 9 and then 7, 李雷 scored 8, and bob is waiting."""
    name = f"{queue}/lab"
    for owner, score, seconds in [("ada", 9, 3.5), ("ada", 7, 1.5), ("李雷", 8, 2.5)]:
        client.submit(name, None, owner=owner, revision=f"r{score}")
        client.lease(name).succeed({"score": score, "max_score": 10, "run": {"seconds": seconds}})
    client.submit(name, None, owner="bob")
    return name


def words(text, count=None):
    return [line.split()[:count] for line in text.splitlines()]


def test_the_client_reads_marks_rankings_and_gradebooks(client, lab, queue):
    def marks(*fields, name=lab, **terms):
        return [tuple(getattr(m, field) for field in fields) for m in client.marks(name, **terms)]

    assert marks("owner", "score", "revision") == [
        ("ada", 7, "r7"),
        ("bob", None, None),
        ("李雷", 8, "r8"),
    ]
    assert marks("score", pick="best", owner="ada") == [(9,)]
    assert marks("rank", "value", by="seconds", order="asc", limit=2) == [(1, 1.5), (2, 2.5)]
    assert marks("owner", until=1) == []
    client.submit(f"{queue}/quiz", None, owner="ada")
    both = [(lab, "SUCCESS"), (f"{queue}/quiz", "PENDING")]
    assert marks("queue", "state", name=f"{queue}/*", owner="ada") == both


def test_the_client_lists_across_pages_and_regrades(client, lab, monkeypatch):
    monkeypatch.setattr("checkerq.client.calls._PAGE", 2)
    assert [one.score for one in client.list(lab)] == [9, 7, 8, None]
    assert [one.owner for one in client.list(lab, states="PENDING")] == ["bob"]
    assert client.regrade(lab, dry_run=True) == Regrade(count=3, ids=())
    assert client.regrade(lab, ids=["unknown"]).count == 0
    (made,) = client.regrade(lab, owner="李雷", states=["SUCCESS"]).ids
    new, old = client.list(lab, owner="李雷", newest_first=True)
    assert (new.id, new.regrade_of, old.replaced) == (made, old.id, "regrade")


def test_a_regrade_whose_reply_is_lost_is_not_made_twice(shared_server, client, lab):
    first = next(client.list(lab))
    with proxy_to(shared_server) as proxy, Client(proxy.url) as through:
        proxy.faults["/regrade"] = [None, LOST_REPLY]
        with pytest.raises(Unreachable):
            through.regrade(lab, ids=first.id)
    assert [one.regrade_of for one in client.list(lab) if one.regrade_of] == [first.id]


def test_the_table_shows_each_owner_and_stderr_says_who_is_not_graded(checkerq, lab, queue):
    ended = checkerq.run("marks", lab)
    assert [line[:24] for line in ended.stdout.splitlines()[:3]] == [
        "OWNER  SCORE  STATE    S",
        "ada    7/10   SUCCESS  2",
        "bob    -      PENDING  2",
    ]
    assert "\n李雷   8/10   SUCCESS" in ended.stdout
    assert ended.stderr == "Not graded: 1 of 3 (1 waiting).\n"
    assert words(checkerq("marks", lab, "--pick", "best", "--owner", "ada"), 2)[1] == [
        "ada",
        "9/10",
    ]
    ranked = checkerq("marks", lab, "--by", "seconds", "--ascending", "--limit", 1)
    assert words(ranked, 3) == [["RANK", "OWNER", "VALUE"], ["1", "ada", "1.5"]]
    book = [["OWNER", lab], ["ada", "7"], ["bob", "PENDING"], ["李雷", "8"]]
    assert words(checkerq("marks", f"{queue}/*")) == book
    early = checkerq.run("marks", lab, "--json", "--until", "2001-01-01 12:00 UTC")
    assert json.loads(early.stdout)["marks"] == []
    assert "made by 2001-01-0" in early.stderr
    for command in (["marks"], ["submission", "purge", "-y"]):
        assert "empty" in checkerq.refusal(*command, lab, "--owner", "", status=2)
    assert "no queue" in checkerq.refusal("marks", f"{lab}x")
    assert "run.seconds" in checkerq.refusal("marks", lab, "--by", "minutes")


def test_stderr_says_which_way_a_ranking_goes_and_who_lacks_the_number(checkerq, client, lab):
    client.lease(lab).succeed({"score": "7"})
    lacks = "Graded, but the result has no number"
    assert checkerq.run("marks", lab, "--csv").stderr == f"{lacks} 'score': 1 of 3.\n"
    assert checkerq.run("marks", lab, "--by", "seconds").stderr.splitlines() == [
        "Ranked by seconds: higher is better.",
        f"{lacks} 'seconds': 1 of 3.",
    ]
    assert f"{lacks} 'typo': 3 of 3." in checkerq.run("marks", f"{lab}*", "--by", "typo").stderr


def test_a_regrade_says_how_many_marks_it_cannot_change(checkerq, client, lab):
    checkerq("queue", "set", lab, "retention=1")
    client.lease(lab).succeed(1)
    client.submit(lab, None, owner="cy")
    client.lease(lab).succeed(1)
    until(lambda: client.regrade(lab, dry_run=True).removed)
    assert "1 cannot be regraded" in checkerq.run("submission", "regrade", lab, "--dry-run").stderr
    made = client.regrade(lab)
    assert (len(made.ids), made.removed) == (4, 1)


def test_a_csv_that_was_cut_off_is_never_written(checkerq, shared_server, lab, tmp_path):
    saved = tmp_path / "marks.csv"
    checkerq("marks", lab, "--output", saved)
    whole = saved.read_bytes()
    assert checkerq.run("marks", lab, "--csv").stdout_bytes == whole
    without_last_row = whole[: whole.rindex("李雷".encode())]
    with proxy_to(shared_server) as proxy:
        for cut in (whole[:-5], without_last_row, b"", b"<p>Back soon\r\n" * 9):
            proxy.always["format=csv"] = (200, cut)
            for where in (["--csv"], ["--output", saved]):
                assert "whole" in checkerq.refusal("marks", lab, "--url", proxy.url, *where)
    assert (list(tmp_path.iterdir()), saved.read_bytes()) == ([saved], whole)
    assert "cannot be written" in checkerq.refusal("marks", lab, "-o", tmp_path / "no" / "m.csv")


def test_a_regrade_says_how_many_it_will_run_and_lists_mark_it(checkerq, lab):
    regrade = ("submission", "regrade", lab, "--owner", "李雷")
    assert checkerq(*regrade, "--dry-run") == f"Would regrade 1 submission of 李雷 in {lab}.\n"
    assert "Regrade 1 submission of 李雷" in checkerq.run(*regrade, stdin="y\n").stderr
    _, *lines = words(checkerq("submission", "list", lab, "--oldest-first"))
    assert [(line[2], " ".join(line[8:])) for line in lines] == [
        ("9/10", "replaced by a resubmission"),
        ("7/10", "-"),
        ("8/10", "replaced by a regrade"),
        ("-", "-"),
        ("-", "regrade"),
    ]


def test_a_submission_is_shown_with_its_private_part_and_when_it_goes(
    checkerq, shared_server, client, queue
):
    sent = client.submit(queue, None)
    result = {"state": "SUCCESS", "result": 1, "private": {"hidden": 0.10}}
    files = {"result_files": {"log.txt": "aGk="}, "private_files": ["log.txt"]}
    with client.lease(queue):
        shared_server.client().patch(sent.url, json=result | files).raise_for_status()
    shown = words(checkerq("submission", "show", sent.id))
    assert ["private", '{"hidden":0.1}'] in shown
    assert (shown[-3], shown[-1][:2]) == (["private_files:"], ["log.txt", "2"])
    assert next(line for line in shown if line[0] == "kept_until")[1].endswith("Z")


def test_every_setting_can_be_set_as_people_write_it_and_reset(checkerq, queue):
    def settings():
        return json.loads(checkerq("queue", "show", queue, "--json"))["settings"]

    assert checkerq("queue", "set", queue, "paused=default").startswith(f"Created {queue}.")
    defaults = settings()
    assert defaults.keys() == SETTINGS.keys()
    changes = {
        "opens=2026-05-01 UTC": {"opens": 1777593600},
        "closes=2026-05-01 UTC": {"closes": 1777593600 + 86_400},
        "retention=30d": {"retention": 30 * 86_400},
        "max-submissions=5": {"max_submissions": 5},
        "max_file_bytes=1M": {"max_file_bytes": 1 << 20},
        "rank_by=10": {"rank_by": "10"},
        "paused=yes": {"paused": True},
    }
    said = words(checkerq("queue", "set", queue, *changes))
    assert (said[0][0], said[3], said[5]) == (
        "Changed",
        ["retention", "30d"],
        ["max_file_bytes", "1M"],
    )
    assert settings() == defaults | {k: v for one in changes.values() for k, v in one.items()}
    checkerq("queue", "set", queue, *(f"{name}=default" for name in SETTINGS))
    for pair, cause in {
        "close=2026-05-01": "Did you mean closes?",
        "closes=friday": "must be a time",
        "closes=": "must be a time",
        "17:00": "Quote a value",
        "retention=1y": "must be a duration",
        "paused=maybe": "yes or no",
    }.items():
        assert cause in checkerq.refusal("queue", "set", queue, "max_attempts=9", pair, status=2)
    assert settings() == defaults


def test_an_owners_key_submits_as_that_owner_and_sees_only_its_own_mark(start_server, tmp_path):
    add = ("account", "add", "--project", "cs", "--data", tmp_path / "data")
    offline = Commands(None)
    assert "--role" in offline.refusal(*add, "nobody", status=2)
    assert "producer" in offline.refusal(*add, "x", "--owner", "x", "--role", "reader")
    assert "owner" in offline.refusal(*add, "x", "--owner", "")
    root = offline(*add, "root", "--role", "admin").strip()
    ada = offline(*add, "ada", "--owner", "Ada L").strip()
    checkerq = Commands(start_server("--auth", "accounts", "--data", "data").url, CHECKERQ_KEY=root)
    bob = checkerq("account", "add", "bob", "--project", "cs", "--owner", "Bob").strip()
    for key in (ada, bob):
        checkerq("submit", "lab", "--payload", 1, "--key", key)
    assert words(checkerq("marks", "lab", "--key", bob), 1) == [["OWNER"], ["Bob"]]
    assert len(words(checkerq("submission", "list", "lab", "--key", bob))) == 2
    assert words(checkerq("account", "list"))[1][-2:] == ["Ada", "L"]
