"""The tutorial and the README's first screen, by the commands that they print."""

import csv
import shlex
import shutil

import pytest

from tests.support.graders import bubblewrap, grading, require, tree
from tests.support.installs import ROOT
from tests.support.manual import blocks, example
from tests.support.server import run
from tests.support.workers import start_worker

__all__ = ["bubblewrap", "start_worker"]
pytestmark = pytest.mark.usefixtures("bubblewrap")

TUTORIAL = ROOT / "docs/tutorial.md"


def test_the_tutorial_leads_from_tests_and_answers_to_marks(start_server, start_worker, tmp_path):
    require("gcc")
    course = shutil.copytree(ROOT / "examples/course", tmp_path / "course")
    trial, serve, worker, submit, marks = (shlex.split(b)[1:] for b in blocks(TUTORIAL, "sh"))
    assert run(*trial, cwd=course).stdout.startswith(example("tutorial", ": accepted", "text"))
    server = start_server(*serve[1:])
    start_worker(server, *worker[1:], cwd=course)
    for command in (submit, marks):
        ended = run(*command, cwd=course, env={"CHECKERQ_URL": server.url})
        assert ended.returncode == 0, ended.stderr
    rows = csv.reader((course / "marks.csv").read_text("utf-8-sig").splitlines())
    assert [",".join(row[:4]) for row in rows] == example("tutorial", "owner", "csv").splitlines()


def test_the_readme_gives_the_tutorials_commands():
    folder, *commands = blocks(ROOT / "README.md", "sh")[1].replace(" &", "").splitlines(True)
    assert (folder, commands) == ("cd examples/course\n", blocks(TUTORIAL, "sh")[2:])


def test_the_manuals_grader_runs_an_answer_apart(tmp_path):
    require("gcc")
    files = {
        "grader.py": example("sandbox", "job.run", "python"),
        "cases/1.in": "a",
        "cases/1.ans": "b",
    }
    with grading("--function", f"{tree(tmp_path, files)}/grader.py:grade") as grade:
        graded = grade({"main.c": "#include <stdio.h>\nint main() { putchar(getchar() + 1); }"})
    assert (graded.result, graded.files) == ({"score": 1}, {"output.txt": b"b"})
