"""The examples, run by the very commands that their README gives."""

import json
import re
import shlex

import pytest

from tests.support.commands import Commands
from tests.support.installs import ROOT
from tests.support.server import run
from tests.support.workers import graded, write

EXAMPLES = ROOT / "examples"


@pytest.fixture
def example(start_server, start_worker, monkeypatch):
    """Starts the worker of the README's nth example. Gives a function that submits to it."""

    def start(number):
        blocks = re.findall(r"```sh\n(.*?)\n```", (EXAMPLES / "README.md").read_text(), re.DOTALL)
        *first, work, submit = blocks[number].splitlines()
        server = start_server()
        start_worker(server, *shlex.split(work)[2:], cwd=EXAMPLES)
        monkeypatch.chdir(EXAMPLES)
        commands = Commands(server.url)
        for command in first:
            commands(*shlex.split(command)[1:])

        def result(old="", new=""):
            printed = commands(*shlex.split(submit.replace(old, new))[1:])
            return json.loads(printed.removeprefix("SUCCESS\n"))

        return result, commands

    return start


def test_the_exercise_grades_right_wrong_and_endless_answers(example):
    result, _ = example(0)
    assert result() == {"correct": True, "score": 1, "msg": "All tests pass."}
    assert result("right", "wrong")["score"] == 0.5
    assert result("right", "endless") == {
        "correct": False,
        "score": 0.75,
        "msg": "median([1, 2, 3, 4]) takes too long.",
    }


def test_the_challenge_scores_each_phase_by_its_own_annotations(example, tmp_path):
    result, commands = example(1)
    assert result()["result"] == [{"split": "dev_split", "accuracies": {"Accuracy": 0.75}}]
    assert result(".dev", ".test") == {"result": []}
    [mark] = json.loads(commands("marks", "submission.parity.test", "--json"))["marks"]
    assert (mark["rank"], mark["value"]) == (1, 1)
    for encoding in ("utf-8-sig", "utf-16", "utf-16-be"):
        saved = tmp_path / f"{encoding}.json"
        saved.write_text((EXAMPLES / "predictions.json").read_text(), encoding)
        assert result("predictions.json", str(saved))["result"][0]["accuracies"]["Accuracy"] == 0.75


def test_the_manuals_grader_and_client_code_run(shared_server, client, start_worker, tmp_path):
    manual = (ROOT / "docs/checkers.md").read_text()
    grader, producer_and_checker = re.findall(r"```python\n(.*?)```", manual, re.DOTALL)
    write(tmp_path / "grader.py", grader)
    start_worker(shared_server, "manual", "--function", "grader.py:grade")
    assert graded(client, "manual", files={"answer.txt": b"42\n"}).result["score"] == 1
    scope = {"url": shared_server.url, "key": None}
    exec(producer_and_checker, scope)
    assert scope["ended"].result == {"sum": 5}


def test_the_demo_ignores_the_users_settings_and_leaves_nothing_behind(tmp_path):
    settings = {"CHECKERQ_STORE": f"sqlite://{tmp_path}/real.db", "TMPDIR": tmp_path}
    ended = run("demo", env=settings, cwd=tmp_path)
    assert (ended.returncode, ended.stderr) == (0, "")
    rows = re.findall(r"  (SUCCESS|ERROR) +(\S+)", ended.stdout)
    assert rows == [("SUCCESS", "1.0"), ("SUCCESS", "0.5"), ("SUCCESS", "0.0"), ("ERROR", "-")]
    assert not any(tmp_path.iterdir())
