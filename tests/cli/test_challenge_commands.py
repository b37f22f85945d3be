"""From a challenge's folder to its leaderboard, with a real server, worker and accounts."""

import json
import time
import uuid
from contextlib import closing
from datetime import UTC, datetime
from types import SimpleNamespace

import httpx
import pytest

from checkerq.client import Client
from tests.support.challenges import LABEL, configuration, make_challenge
from tests.support.commands import Commands
from tests.support.server import Server, until
from tests.support.workers import QUICK_RETRIES, graded, output_of, workers_in, write

DEV, TEST = "submission.zoo.dev", "submission.zoo.test"
HOST_SCORE = 0.987654
ACCOUNTS = {"staff": "--role=admin", "site": "--role=producer", "ada": "--owner=ada"}


@pytest.fixture(scope="module")
def hosted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hosted")
    add = ("account", "add", "--project", "p", "--data", folder / "d")
    keys = {name: Commands(None)(*add, name, role).strip() for name, role in ACCOUNTS.items()}
    for name in ("zoo", "unloadable", "incomplete"):
        make_challenge(folder / "challenges" / name)
    (folder / "challenges/incomplete/gold/labels.txt").unlink()
    write(folder / "challenges/unloadable/evaluation_script/main.py", f"{{}}[{LABEL!r}]")
    arguments = ["--bind", "127.0.0.1:0", "--auth", "accounts", "--data", "d"]
    with (
        closing(Server(arguments, folder, env=QUICK_RETRIES)) as server,
        workers_in(folder) as start,
        Client(server.url, key=keys["staff"]) as staff,
    ):
        commands = {name: Commands(server.url, CHECKERQ_KEY=key) for name, key in keys.items()}
        commands["staff"]("challenge", "setup", folder / "challenges/zoo")
        commands["staff"]("queue", "set", TEST, "max_attempts=1")
        worker = start(server, "submission.*.*", "--challenges=challenges", "--key", keys["staff"])
        yield SimpleNamespace(
            url=server.url, keys=keys, commands=commands, staff=staff, worker=worker, folder=folder
        )


def submit(hosted, queue, guess, owner="ada"):
    return graded(hosted.staff, queue, files={"guess": json.dumps(guess).encode()}, owner=owner)


def seen_outside(hosted, submission):
    """All that the participant, or a site with the role producer, can read of a submission."""
    seen = []
    for account in ("ada", "site"):
        headers = {"Authorization": f"Bearer {hosted.keys[account]}"}
        with httpx.Client(headers=headers, trust_env=False) as http:
            document = http.get(submission.url).raise_for_status().json()
            queue = f"{hosted.url}/checker/v1/queue/{submission.queue}"
            urls = [file["url"] for file in document.get("result_files", ())]
            urls += [f"{submission.url}/progress", f"{queue}?detailed=true", f"{queue}/marks"]
            seen += [json.dumps(document), *(http.get(url).raise_for_status().text for url in urls)]
    return "\n".join(seen)


def test_marks_are_the_leaderboard_of_the_host_only_split_for_staff_alone(hosted):
    ended = submit(hosted, TEST, {"open": 1, "host": HOST_SCORE})
    assert ended.result["result"] == [{"split": "open", "accuracies": {"RMSE": 1}}]
    assert ended.private["submission_metadata"] == {"label": LABEL}
    assert {file.name for file in ended.private_files} == {"stdout.txt", "stderr.txt"}
    seen = seen_outside(hosted, ended)
    assert (LABEL in seen, str(HOST_SCORE) in seen, '"open"' in seen) == (False, False, True)
    submit(hosted, TEST, {"open": 2, "host": 0.5}, "bob")
    submit(hosted, TEST, {"open": 3, "host": 7}, "bob")

    def board(account, *options):
        marks = json.loads(hosted.commands[account]("marks", TEST, "--json", *options))["marks"]
        return [(mark.get("rank"), mark["owner"], mark.get("value")) for mark in marks]

    assert board("staff") == [(1, "bob", 0.5), (2, "ada", HOST_SCORE)]
    assert board("site") == [(None, "ada", None), (None, "bob", None)]
    assert board("site", "--by", "open.RMSE") == [(1, "ada", 1), (2, "bob", 2)]


@pytest.mark.parametrize(
    ("guess", "reason"), [("raise", "exception"), ("crash", "crashed"), ("split", "bad_result")]
)
def test_with_logs_disabled_only_staff_read_an_error(hosted, guess, reason):
    ended = submit(hosted, TEST, guess)
    assert (ended.state, ended.result["reason"]) == ("ERROR", reason)
    assert LABEL in ended.private["error"]
    assert LABEL not in seen_outside(hosted, ended)


@pytest.mark.parametrize(
    ("queue", "guess"), [(TEST, "retry"), (TEST, "interrupt"), ("submission.unloadable.test", "")]
)
def test_with_logs_disabled_a_hand_back_quotes_nothing(hosted, queue, guess):
    logged = hosted.worker.output.count(LABEL)
    sent = hosted.staff.submit(queue, None, files={"g": json.dumps(guess).encode()}, owner="ada")
    until(lambda: hosted.staff.get(sent.id).attempts, 60)
    assert "only staff can read" in hosted.staff.get(sent.id).attempts[0].error
    assert LABEL not in seen_outside(hosted, sent)
    assert hosted.worker.output.count(LABEL) > logged
    hosted.commands["staff"]("queue", "purge", queue, "--yes")


def test_with_logs_enabled_the_participant_gets_stdout_and_after_a_failure_stderr(hosted):
    ended = submit(hosted, DEV, {"open": 1})
    assert output_of(hosted.staff, ended) == {"stdout.txt": b"printed practice\n"}
    failed = submit(hosted, DEV, "raise")
    assert failed.result["error"] == "KeyError: 'practice'"
    assert b"warned practice" in output_of(hosted.staff, failed)["stderr.txt"]


def test_missing_annotations_are_named_at_start(hosted):
    cause = "the phase 'test' needs gold/labels.txt"
    assert cause in hosted.worker.output.partition("Grading")[0]
    folder = hosted.folder / "challenges/incomplete"
    grade = ("grade", folder / "challenge_config.yaml", "--sandbox=none", "--evalai", folder)
    assert cause in hosted.commands["staff"].refusal(*grade, status=2)


def test_a_host_who_grades_a_file_locally_sees_the_private_splits(tmp_path):
    guess = write(tmp_path / "guess", json.dumps({"host": HOST_SCORE}))
    options = ("--evalai", make_challenge(tmp_path / "zoo"), "--queue", TEST, "--sandbox=none")
    assert str(HOST_SCORE) in Commands(None)("grade", guess, *options).partition("Private:")[2]


@pytest.fixture
def set_up(hosted, tmp_path):
    """Gives the final phase's settings, and what the command printed."""
    name, staff = uuid.uuid4().hex, hosted.commands["staff"]

    def run(config, *options):
        folder = make_challenge(tmp_path, config)
        ended = staff.run("challenge", "setup", folder, "--name", name, *options)
        shown = staff.run("queue", "show", f"submission.{name}.test", "--json")
        return json.loads(shown.stdout)["settings"] if shown.stdout else None, ended.output

    return run


def test_the_queue_gets_the_phases_dates_limits_and_order_and_follows_changes(set_up):
    start, end = datetime(2030, 1, 1, tzinfo=UTC), datetime(2030, 6, 1, tzinfo=UTC)
    caps = {"max_submissions": 9, "max_submissions_per_day": 2, "max_submissions_per_month": 5}
    final = {"start_date": start, "end_date": "2031-01-01", "max_submission_file_size": 1000}
    config = configuration(**final, **caps) | {"start_date": "2020-01-01", "end_date": end}
    settings, printed = set_up(config)
    expected = caps | {
        "opens": start.timestamp(),
        "closes": end.timestamp(),
        "max_files": 1,
        "max_file_bytes": 1000,
        "pick": "best",
        "rank_by": "private.result.host.accuracies.RMSE",
        "rank_order": "asc",
    }
    assert {name: settings[name] for name in expected} == expected
    assert "--by result.open.accuracies.RMSE --ascending" in printed

    config = configuration(end_date="2999-01-01", max_submissions=100_000)
    config["challenge_phase_splits"][1]["show_leaderboard_by_latest_submission"] = True
    settings, _ = set_up(config, "--split", "open")
    assert [settings[name] for name in ("opens", "closes", *caps)] == [None] * 5
    assert (settings["pick"], settings["rank_by"]) == ("latest", "result.open.accuracies.RMSE")


@pytest.mark.parametrize(
    "final", [{"is_public": False}, {"start_date": "2099-01-02", "end_date": "2099-01-01"}]
)
def test_a_phase_that_is_not_public_or_never_open_is_closed(set_up, final):
    settings, printed = set_up(configuration(**final))
    assert settings["closes"] <= time.time()
    assert "the queue is closed" in printed


def test_a_contradiction_and_what_is_not_applied_are_named(set_up):
    config = configuration(allowed_email_ids=["a@b.example"])
    assert "contradicts" not in set_up(config, "--dry-run")[1]
    config["challenge_phase_splits"][2]["is_leaderboard_order_descending"] = True
    _, printed = set_up(config)
    assert "it wins: lower is better" in printed
    assert "allowed_email_ids is not applied" in printed


def test_of_splits_that_are_as_visible_the_last_is_ranked(set_up):
    config = configuration()
    config["challenge_phase_splits"][2]["visibility"] = 2
    assert set_up(config)[0]["rank_by"] == "result.host.accuracies.RMSE"


@pytest.mark.parametrize(
    ("final", "options", "words"),
    [
        ({}, ["--dry-run"], "Would set up"),
        ({}, ["--split", "other"], "There are: host, open."),
        ({"max_submissions": 0}, [], "max_submissions: 0"),
        ({"id": "two"}, [], "challenge_phases[1].id"),
    ],
)
def test_a_dry_run_or_a_mistake_changes_no_queue(set_up, final, options, words):
    settings, printed = set_up(configuration(**final), *options)
    assert words in printed
    assert (settings, "Set up" in printed) == (None, False)
