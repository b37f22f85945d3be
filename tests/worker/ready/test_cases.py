"""`--cases`, with real programs in real sandboxes."""

import shutil

import pytest

from checkerq.errors import BadSetting
from checkerq.worker.faults import Interrupted, WorkerFault
from tests.support.graders import cases, grading, marks, public_text, statuses, tree, zipped
from tests.support.workers import graded

SUMS = cases({"1": ("1 2\r\n", "3\r\n"), "hidden/large": ("70000 7\n", "70007\n")})
# Most answers here are shell scripts, as those start quickest.
SHELL = "[shell]\nextensions = ['.sh']\nrun = ['sh', '{main}']\nprobe = ':'\n"
C = """#include <stdio.h>
int main() { int a, b; scanf("%d%d", &a, &b); printf("%d", a + b); }"""
CPP = """#include <cstdio>
int sum() { int a, b; std::scanf("%d%d", &a, &b); return std::printf("%d", a + b); }"""
JAVA = """public class Sum { public static void main(String[] words) {
var in = new java.util.Scanner(System.in); System.out.print(in.nextInt() + in.nextInt()); } }"""
JAVASCRIPT = "const [a, b] = require('fs').readFileSync(0, 'utf8').split(' '); console.log(+a + +b)"
RUST = """fn main() { let text = std::io::read_to_string(std::io::stdin()).unwrap();
print!("{}", text.split_whitespace().map(|w| w.parse::<i32>().unwrap()).sum::<i32>()); }"""
GO = """package main
import "fmt"
func main() { var a, b int; fmt.Scan(&a, &b); fmt.Print(a + b) }"""
SOURCES = {
    "gcc": {"a.c": C},
    "g++": {"a.cpp": CPP, "b.cpp": "int sum(); int main() { sum(); }"},
    "javac": {"Sum.java": JAVA},
    "node": {"a.js": JAVASCRIPT},
    "rustc": {"my sum.rs": RUST},
    "go": {"a.go": GO},
}


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    return tree(tmp_path_factory.mktemp("languages"), {"own.toml": SHELL}) / "own.toml"


@pytest.fixture(scope="module")
def sums(bubblewrap, tmp_path_factory, table):
    limits = {"problem.yaml": "limits: {memory: 256, output: 1, time_limit: 5}"}
    with grading(
        "--cases", tree(tmp_path_factory.mktemp("sums"), SUMS | limits), "--languages", table
    ) as grade:
        yield grade


@pytest.fixture
def package(grader, tmp_path, table):
    return lambda files, *more: grader(
        "--cases", tree(tmp_path / "p", files), "--languages", table, *more
    )


@pytest.mark.parametrize("program", SOURCES)
def test_each_installed_language_is_built_and_run(sums, program):
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    assert marks(sums(SOURCES[program])) == ("accepted", 2, 2)


def test_a_wrong_answer_is_explained_but_a_hidden_case_is_not(sums):
    result = sums({"a.sh": "read a b; echo $a$b; echo $a >&2; test $a = 1"})
    assert marks(result) == ("wrong_answer", 0, 2)
    assert "Line 1: expected '3', but found '12'." in result.result["msg"]
    assert result.tasks == [("1", "FAILED"), ("hidden test 1", "FAILED")]
    assert "70000" not in public_text(result)
    assert "large" not in public_text(result)
    [hidden] = result.private["tests"]
    assert (hidden["name"], hidden["verdict"]) == ("hidden/large", "run_time_error")
    assert "70000" in hidden["output"]


@pytest.mark.parametrize(
    ("answer", "verdict", "words"),
    [
        ({"a.py": "print("}, "compile_error", "SyntaxError"),
        ({"a.py": "bytearray(1 << 40)"}, "memory_limit_exceeded", "too much memory"),
        ({"a.sh": "kill -SEGV $$"}, "run_time_error", "segmentation fault"),
        ({"a.sh": "yes"}, "output_limit_exceeded", "printed too much"),
        ({"essay.docx": ""}, "compile_error", "No source file is among essay.docx"),
        ({"a.zip": "not one"}, "compile_error", "a.zip cannot be unpacked"),
    ],
)
def test_a_learners_mistake_is_a_grade_with_a_message(sums, answer, verdict, words):
    result = sums(answer)
    assert marks(result) == (verdict, 0, 2)
    assert words in result.result["msg"]


def test_a_zipped_folder_is_graded_and_no_case_sees_what_another_wrote(sums):
    script = "test -e seen && exit; touch seen; read a b; echo $((a + b))"
    archive = zipped({"hw/a.sh": script, "__MACOSX/hw/._a.sh": "\0"})
    assert marks(sums({"hw.zip": archive})) == ("accepted", 2, 2)


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_source_in_a_windows_encoding_is_built(sums, encoding):
    result = sums({"a.py": "café = input()\nprint(sum(map(int, café.split())))".encode(encoding)})
    assert marks(result) == ("accepted", 2, 2)
    assert "converted" in result.result["msg"]


def test_the_instructor_is_told_when_decimals_are_compared_as_text(package, sums):
    assert "float_tolerance" in str(package(cases({"1": ("", "1.5")})).setup.remarks)
    assert "float_tolerance" not in str(sums.setup.remarks)


def test_an_endless_loop_costs_only_its_own_case(package):
    grade = package(cases({"1": ("0", "0"), "2": ("1", "1")}), "--test-time-limit", 0.1)
    result = grade({"a.sh": "read n; while [ $n = 0 ]; do :; done; echo $n"})
    assert marks(result) == ("time_limit_exceeded", 1, 2)


def test_a_validator_scores_and_its_failure_is_no_grade(package):
    validator = """\
        #!/bin/sh
        read said
        test $said = crash && exit 1
        echo "wanted $(cat $2)" >$3judgemessage.txt; echo "got $said, $4" >$3teammessage.txt
        test $said -le {{most}} || exit 43
        echo 0.$said >$3score_multiplier.txt; exit 42
    """
    files = {
        "problem.yaml": "problem_format_version: 2025-09\ntype: scoring\nconstants: {most: 7}",
        "data/sample/test_group.yaml": "output_validator_args: [flag]",
        "output_validator/run": validator,
    }
    grade = package(
        files | cases({"sample/1": ("", "s3cret"), "secret/1": ("", "s3cret")}, "data/")
    )
    assert marks(result := grade({"a.sh": "echo 5"})) == ("accepted", 50, 100)
    assert result.result["correct"] is False
    assert marks(result := grade({"a.sh": "echo 8"})) == ("wrong_answer", 0, 100)
    assert "got 8, flag" in result.result["msg"]
    assert "s3cret" not in public_text(result)
    assert "wanted s3cret" in result.private["tests"][0]["output"]
    assert grade({"a.sh": "echo crash"}).result["reason"] == "bad_grader"


def test_an_interactive_validator_decides_unless_the_answer_fails_first(package):
    validator = 'cat $1; read said; test "$said" = $(cat $2) && exit 42; exit 43'
    files = {
        "problem.yaml": "validation: custom interactive",
        "output_validators/v/v.sh": validator,
    }
    grade = package(files | cases({"secret/1": ("4\n", "8")}, "data/"))
    for script, verdict in {
        "read n; echo $((n * 2)); seq 50000": "accepted",
        "echo 1; sleep 600": "wrong_answer",
        "exit 3": "run_time_error",
    }.items():
        assert grade({"a.sh": script}).result["verdict"] == verdict


def test_passes_included_files_arguments_and_a_custom_grader(package):
    files = {
        "problem.yaml": "problem_format_version: 2023-07-draft\ntype: [scoring, multi-pass]",
        "output_validator/v.sh": "read n; test $n = 1ab && echo $n >$3nextpass.in\n"
        "test $n = 1ab -o $n = 1abab && exit 42; exit 43",
        "include/default/library": "a",
        "data/secret/1.files/extra": "b",
        "data/secret/1.yaml": "args: [extra]",
        "data/secret/testdata.yaml": "grading: custom\naccept_score: 3",
        "graders/g.sh": "read verdict score; echo $verdict 1$score",
    }
    grade = package(files | cases({"secret/1": ("1\n", "")}, "data/"))
    result = grade({"a.sh": "read n; echo $n$(cat library $1)", "library": "mine"})
    assert marks(result) == ("accepted", 13, None)


def test_a_broken_or_missing_toolchain_is_the_workers_trouble(grader, tmp_path):
    table = "[c]\ncompile = ['false']\n[cobol]\nextensions = ['.cob']\nrun = ['no-such-program']"
    tree(tmp_path, {"own.toml": table, **cases({"p/1": ("", "")})})
    grade = grader("--cases", tmp_path / "p", "--languages", tmp_path / "own.toml")
    with pytest.raises(WorkerFault, match="Even an empty program fails in c") as raised:
        grade({"a.c": "int main() {}"})
    # An interruption would count against the submission from the third time.
    assert not isinstance(raised.value, Interrupted)
    with pytest.raises(WorkerFault, match="cannot run cobol"):
        grade({"a.cob": ""})


def test_a_limit_that_the_worker_cannot_grant_stops_it_at_start(package):
    with pytest.raises(BadSetting, match="Raise --memory-limit"):
        package(SUMS | {"problem.yaml": "limits: {memory: 4096}"})


def test_a_worker_offers_its_languages_and_grades_for_an_lms(
    bubblewrap, shared_server, client, queue, start_worker, tmp_path
):
    worker = start_worker(shared_server, queue, "--cases", tree(tmp_path / "sums", SUMS))
    assert "Enforced on each run of an answer: a sandbox" in worker.output
    payload = {"student": "cHJpbnQoMyk=", "problem": ""}
    ended = graded(client, queue, payload, type="coderesponse", requires={"language": "python"})
    assert (ended.state, ended.result["score"], ended.result["correct"]) == ("SUCCESS", 0.5, False)
    assert statuses(ended.result["tests"]) == {"1": "passed"}
    assert statuses(ended.private["tests"]) == {"hidden/large": "failed"}


def test_no_answer_is_marked_against_a_case_that_is_being_written(grader, table, tmp_path):
    folder = tree(tmp_path / "tests", cases({"1": ("", "1")}))
    grade = grader("--cases", folder, "--languages", table, "--sandbox", "none")
    tree(folder, {"1.ans": ""})
    with pytest.raises(WorkerFault, match=r"1\.ans has just been emptied"):
        grade({"a.sh": "echo 1"})
    tree(folder, {"1.ans": "1"})
    with pytest.raises(WorkerFault, match="edited while the job ran"):
        grade({"a.sh": f"echo 22 >{folder}/1.ans; echo 1"})
    assert marks(grade({"a.sh": "echo 22"})) == ("accepted", 1, 1)
