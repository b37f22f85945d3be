"""A script that is broken, or is being edited, delays a grade and does not end it."""

import sys

import pytest

from checkerq.worker.faults import WorkerFault
from checkerq.worker.scripts import Script
from tests.support.server import refusal, run, until
from tests.support.workers import graded, write

WAITS = "#!/bin/sh\ntouch {0}/started\nwhile test ! -e {0}/go; do sleep 0.02; done\n"


def script(folder, content):
    (path := folder / "run").write_bytes(content.encode())
    path.chmod(0o700)
    return path


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "run is empty"),
        ("#!/bin/sh\r\necho 1\r\n", "Windows line endings"),
        ("echo 1\n", "needs #!"),
        ("#!/etc/passwd\n", "passwd is not there, or is not executable"),
    ],
)
def test_a_script_that_cannot_start_is_refused(shared_server, queue, tmp_path, content, words):
    script(tmp_path, content)
    ended = run("worker", queue, "--url", shared_server.url, "--", "./run", cwd=tmp_path)
    assert words in refusal(ended)


@pytest.mark.parametrize("line", ["#!/usr/bin/env python3", "#! /bin/bash -e", "#!/bin/python3 -u"])
def test_a_carriage_return_is_found_in_a_name_or_a_flag(tmp_path, line):
    with pytest.raises(WorkerFault, match="Windows"):
        Script.of([str(script(tmp_path, f"{line}\r\n"))]).check(through_shell=True)


@pytest.mark.parametrize(
    ("before", "content", "through_shell"),
    [
        ([], "#!/usr/bin/perl -w\r\n", False),
        ([], "echo 1\n", True),
        ([sys.executable, "-u"], "#!/usr/bin/env python3\r\nprint(1)\r\n", False),
        (["/bin/sh"], "echo 1\n", False),
    ],
)
def test_a_script_that_would_run_is_accepted(tmp_path, before, content, through_shell):
    found = Script.of([*before, str(path := script(tmp_path, content))])
    assert (found.path, found.check(through_shell=through_shell).st_size) == (path, len(content))


@pytest.mark.parametrize(
    ("before", "line", "good"),
    [
        ([], "#!/bin/sh", "touch ran"),
        ([], "#!/usr/bin/env bash", "shopt -s extglob\nls !(a)"),
        ([], f"#!{sys.executable}", "open('ran', 'w')"),
        ([sys.executable], "", "open('ran', 'w')"),
    ],
)
def test_an_edit_that_breaks_the_syntax_is_found_without_running_the_script(
    tmp_path, monkeypatch, before, line, good
):
    monkeypatch.chdir(tmp_path)
    found = Script.of([*before, str(script(tmp_path, f"{line}\n{good}\n"))])
    found.check(through_shell=False)
    script(tmp_path, f"{line}\n{good}\nif then (\n")
    with pytest.raises(WorkerFault, match="run has a syntax error"):
        found.check(through_shell=False)
    script(tmp_path, f"{line}\n{good}\n\n")
    found.check(through_shell=False)
    assert not (tmp_path / "ran").exists()


def test_a_script_that_has_never_parsed_is_only_warned_of(tmp_path, caplog):
    found = Script.of([str(tmp_path / "run")])
    for data in ("(((", "(((("):
        script(tmp_path, f"#!/bin/sh\necho 1; exit\n{data}\n")
        assert found.check(through_shell=False).st_size
    assert caplog.text.count("does not parse") == 2


def test_a_file_that_the_job_writes_to_is_not_taken_for_its_script(
    shared_server, client, queue, start_worker, tmp_path
):
    log = write(tmp_path / "log", "")
    start_worker(shared_server, queue, "--", "tee", "-a", "./log")
    ended = graded(client, queue, 7)
    assert (ended.result, len(ended.attempts), log.read_text().strip()) == (7, 1, "7")


@pytest.mark.parametrize(
    ("arguments", "content", "words"),
    [
        (["--", "sh", "./run"], "", "is empty"),
        (["--sandbox", "bubblewrap", "--", "./run"], "", "is empty"),
        (["--", "./run"], "#!/bin/sh\nif then (", "has a syntax error"),
    ],
)
def test_jobs_wait_while_the_script_is_broken(
    shared_server, client, queue, start_worker, tmp_path, bubblewrap, arguments, content, words
):
    script(tmp_path, "#!/bin/sh\necho 1")
    start_worker(shared_server, queue, *arguments)
    script(tmp_path, content)
    sent = client.submit(queue, None)
    (attempt,) = until(lambda: client.get(sent.id).attempts, 60)
    assert attempt.error == f"Unhealthy worker: {tmp_path}/run {words}."
    script(tmp_path, "#!/bin/sh\necho 2")
    ended = client.wait(sent.id, 60)
    assert (ended.state, ended.result, ended.failures) == ("SUCCESS", 2, 0)


@pytest.mark.parametrize(
    ("ending", "renamed", "result", "attempts"),
    [("echo 1", False, 222, 2), ("exit 1", True, 222, 2), ("echo 1", True, 1, 1)],
    ids=["in place", "replaced, and fails", "replaced, and grades"],
)
def test_a_job_whose_script_is_edited_runs_again_unless_its_grade_is_safe(
    shared_server, client, queue, start_worker, tmp_path, ending, renamed, result, attempts
):
    path = script(tmp_path, WAITS.format(tmp_path) + ending)
    start_worker(shared_server, queue, "--", "./run")
    sent = client.submit(queue, None)
    until((tmp_path / "started").exists, 60)
    if renamed:
        path.rename(tmp_path / "old")
    script(tmp_path, WAITS.format(tmp_path) + "echo 222")
    (tmp_path / "go").touch()
    ended = client.wait(sent.id, 60)
    assert (ended.result, len(ended.attempts), ended.failures) == (result, attempts, 0)
