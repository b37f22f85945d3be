"""The graders in which tests and answer share a sandbox."""

import json
import os
import sys
import time

import pytest

from checkerq.errors import BadSetting
from checkerq.worker.faults import WorkerFault
from tests.support.graders import grading, marks, public_text, statuses, tree, zipped

SUITE = {
    "conftest.py": "import pytest\n@pytest.fixture\ndef two(): return 2",
    "test_double.py": """
        import pytest
        from solution import double

        @pytest.mark.parametrize("n", [0, 1])
        def test_small(n): assert double(n) == 2 * n

        def test_two(two): assert double(two) == 4

        @pytest.mark.hidden
        def test_s3cret(): assert double(777) == 1554

        @pytest.mark.skip
        def test_later(): assert False
    """,
}
# Plugins that happen to be installed here would only slow each run down.
NO_PLUGINS = ("--env", "PYTEST_DISABLE_PLUGIN_AUTOLOAD=1")
RIGHT = "def double(n): return 2 * n"


@pytest.fixture(scope="module")
def suite(bubblewrap, tmp_path_factory):
    folder = tree(tmp_path_factory.mktemp("course") / "tests", SUITE)
    with grading("--pytest", folder, "--test-time-limit", 1, *NO_PLUGINS) as grade:
        yield grade


def test_pytest_needs_no_glue_even_for_an_lms(suite):
    assert "each answer to provide solution.py." in suite.setup.remarks[0]
    result = suite(RIGHT)
    assert (marks(result), result.result["correct"]) == (("accepted", 1, 1), True)
    assert [state for _, state in result.tasks] == ["COMPLETED"] * 4


def test_a_learners_own_pytest_files_change_nothing(suite):
    cheat = "import pytest\n@pytest.hookimpl(hookwrapper=True)\ndef pytest_runtest_makereport():\n"
    cheat += "    (yield).get_result().outcome = 'passed'"
    result = suite(
        {
            "solution.py": "def double(n): return n * n",
            **dict.fromkeys(["conftest.py", "tests/conftest.py", "tests/more/conftest.py"], cheat),
            **dict.fromkeys(
                ["test_a.py", "tests/test_b.py", "tests/test_double.py"], "def test(): 1"
            ),
            **dict.fromkeys(["pytest.py", "sitecustomize.py"], "raise SystemExit"),
            **dict.fromkeys(["pytest.ini", "tests/pytest.ini"], "[pytest]\naddopts = -k two"),
        }
    )
    assert marks(result) == ("wrong_answer", 2, 4)
    assert "assert 1 == (2 * 1)" in result.result["msg"]
    assert statuses(result.private["tests"]) == {"tests/test_double.py::test_s3cret": "failed"}
    assert "s3cret" not in public_text(result)
    assert "1554" not in public_text(result)


def test_a_loop_an_exit_or_a_skip_costs_only_its_own_test(suite):
    answer = """
        import os, pytest
        def double(n):
            while n == 0: pass
            if n == 1: os._exit(0)
            if n == 2: pytest.skip("too hard")
            return 2 * n
    """
    result = suite({"learner-7.py": answer})
    assert marks(result) == ("time_limit_exceeded", 1, 4)
    verdicts = [test["verdict"] for test in result.result["tests"]]
    assert verdicts == ["time_limit_exceeded", "run_time_error", "wrong_answer"]


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        ({"solution.py": "def double(:"}, "SyntaxError"),
        ({"solution.py": "def twice(n): 1"}, "cannot import name"),
        ({"solution.py": RIGHT.encode("utf-16")}, "null bytes"),
        ({"a.txt": ""}, "lacks solution.py"),
    ],
)
def test_an_answer_that_does_not_load_fails_every_test(suite, answer, words):
    result = suite(answer)
    assert marks(result) == ("compile_error", 0, 4)
    assert words in result.result["msg"]


@pytest.mark.parametrize(
    ("files", "more", "words"),
    [
        ({"test_a.py": "def test(:"}, (), "syntax error"),
        ({"test_a.py": "import answer, util", "util.py": "def check(answer)"}, (), "util.py"),
        ({"test_a.py": "def test(): from lib import a", "lib/a.py": "def (:"}, (), "syntax error"),
        ({"test_a.py": "undefined\ndef test(): 1"}, (), "NameError"),
        (
            {"test_a.py": "import nompy, answer"},
            ("--answer-file", "answer.py"),
            "nompy, which is not",
        ),
        ({"test_a.py": "import a\ndef test(): 1", "a.py": ""}, (), "passes with no answer"),
    ],
)
def test_a_broken_suite_stops_the_worker_at_start(grader, tmp_path, files, more, words):
    with pytest.raises(BadSetting, match=words):
        grader("--pytest", tree(tmp_path, files), *more, *NO_PLUGINS)


def test_broken_code_that_the_suite_does_not_load_is_no_fault(grader, tmp_path):
    test = "import a\ndef test(): assert a.double(2) == 4"
    files = {"test_a.py": test, "a.py": "def double(n):", "samples/a.py": "(", "bad.py": "("}
    grade = grader("--pytest", tree(tmp_path, files), "--answer-file", "a.py", *NO_PLUGINS)
    assert marks(grade({"a.py": RIGHT})) == ("accepted", 1, 1)


def test_a_helper_that_fails_is_never_the_learners_mistake(grader, tmp_path):
    files = {
        "test_a.py": "import solution, util\ndef test(): assert solution.double(2) == 4",
        "util.py": "solution = open('solution.txt')",
        "lazy.py": "def check(solution)",
    }
    grade = grader("--pytest", tree(tmp_path / "tests", files), *NO_PLUGINS)
    assert grade({"solution.py": RIGHT}).result["reason"] == "bad_grader"
    tree(tmp_path / "tests", {"util.py": "def check(solution)"})
    with pytest.raises(WorkerFault, match=r"syntax error.*util\.py"):
        grade({"solution.py": RIGHT})
    tree(tmp_path / "tests", {"test_a.py": "import solution\ndef test(): __import__('lazy')"})
    assert grade({"solution.py": RIGHT}).result["reason"] == "bad_grader"


def test_no_answer_is_marked_against_a_file_of_tests_that_has_just_been_emptied(grader, tmp_path):
    tests = dict.fromkeys(["test_a.py", "test_b.py"], "import solution\ndef test(): 1")
    grade = grader("--pytest", tree(tmp_path, {**tests, "test_old.py": ""}), *NO_PLUGINS)
    tree(tmp_path, {"test_b.py": ""})
    with pytest.raises(WorkerFault, match=r"test_b\.py has just been emptied"):
        grade({"solution.py": RIGHT})
    os.utime(tmp_path / "test_b.py", (time.time() + 3600,) * 2)
    assert marks(grade({"solution.py": RIGHT})) == ("accepted", 1, 1)


def test_a_junit_suite_that_does_not_load_is_the_learners_mistake_only_with_a_sign(
    grader, tmp_path
):
    tree(tmp_path, {"test_a.py": "import solution, util", "util.py": "def check(solution)"})
    command = [sys.executable, "-m", "pytest", "--junitxml=report.xml", tmp_path]
    grade = grader("--junit", *NO_PLUGINS, "--", *command)
    assert grade({"solution.py": RIGHT}).result["reason"] == "bad_grader"
    assert marks(grade({"solution.py": "def (:"})) == ("run_time_error", 0, 1)


def test_a_stub_beside_the_tests_gives_way_to_the_answer(grader, tmp_path):
    test = "import solution\ndef test(): assert solution.double(2) == 4"
    grade = grader("--pytest", tree(tmp_path, {"test_a.py": test, "solution.py": ""}), *NO_PLUGINS)
    assert marks(grade({"learner-7.py": RIGHT})) == ("accepted", 1, 1)


def test_a_package_that_exits_when_conftest_imports_it_is_the_learners_mistake(grader, tmp_path):
    files = {
        "conftest.py": "import shop.cart",
        "test_a_hidden.py": "def test(): 1",
        "test_b.py": "def test(): 1",
    }
    grade = grader("--pytest", tree(tmp_path, files), *NO_PLUGINS)
    assert "provide shop/cart.py." in grade.setup.remarks[0]
    for statement, verdict in (("sys.exit()", "compile_error"), ("os._exit(0)", "run_time_error")):
        result = grade({"cart.py": f"import os, sys; {statement}"})
        assert marks(result) == (verdict, 0, 2)
        assert "__main__" in result.result["msg"]


def test_an_undefined_name_is_the_suites_fault_unless_the_answer_was_to_define_it(grader, tmp_path):
    files = {
        "test_a.py": "from a import *\ndef test(): assert right",
        "test_b.py": "import a\ndef test(): assert a.early or misspelled",
    }
    grade = grader("--pytest", tree(tmp_path, files), *NO_PLUGINS)
    assert marks(grade({"a.py": "early = True"})) == ("wrong_answer", 1, 2)
    assert grade({"a.py": "early = False"}).result["reason"] == "bad_grader"


def test_a_junit_run_that_stops_early_is_not_accepted(grader):
    printed = "<testsuite><testcase name='first'/><testcase time='0'/></testsuite>"
    grade = grader("--junit", "--", "sh", "-c", f'echo "{printed}"; . ./a.sh')
    assert marks(grade({"a.sh": "exit 2"})) == ("run_time_error", 1, 2)
    assert marks(grade({"a.sh": ":"})) == ("accepted", 1, 1)


def test_junit_reads_a_real_tools_report_and_not_the_learners(grader, tmp_path):
    tree(tmp_path / "tests", SUITE)
    command = [sys.executable, "-m", "pytest", "--junitxml=out/report.xml", tmp_path / "tests"]
    grade = grader("--junit", *NO_PLUGINS, "--", *command)
    forged = "<testsuite><testcase name='free'/></testsuite>"
    result = grade({"solution.py": "def double(n): return n * n", "a.xml": forged, "pytest.py": ""})
    assert marks(result) == ("wrong_answer", 2, 4)
    assert "were not used: a.xml, pytest.py" in result.result["msg"]


def test_with_no_report_the_learner_is_blamed_only_if_there_is_a_sign(grader):
    grade = grader("--junit", "--", "sh", "-c", ". ./a.sh")
    result = grade({"a.sh": "echo s3cret; echo 'a.sh:3: error: no semicolon'; exit 1"})
    assert marks(result) == ("compile_error", 0, None)
    assert "no semicolon" in result.result["msg"]
    assert "s3cret" not in public_text(result)
    assert grade({"a.sh": "echo no licence server; exit 1"}).result["reason"] == "no_result"
    with pytest.raises(WorkerFault, match="is missing"):
        grade({"a.sh": "no-such-tool"})


CRASHING = "import ctypes, os\ndef double(n):\n    {}\n    return 2 * n\n"
EXIT, SEGFAULT = "os._exit(0)", "ctypes.string_at(0)"


def test_an_answer_that_ends_the_autograders_process_gets_zero(grader, tmp_path):
    script = "#!/bin/sh\ncp /autograder/submission/a.py source; cd source\n"
    script += "python3 a.py; python3 run.py 2>/dev/null"
    tests = """
        import ctypes, os, a
        with open("/autograder/results/results.json", "w") as results:
            if a.double(1) == 3: os._exit(0)
            if a.double(1) == 4: ctypes.string_at(0)
            results.write('{"score": %d}' % ("PYTHONPATH" not in os.environ))
    """
    grade = grader("--gradescope", tree(tmp_path, {"run_autograder": script, "run.py": tests}))
    for statement, words in ((EXIT, "called os._exit"), (SEGFAULT, "segmentation fault")):
        result = grade({"a.py": CRASHING.format(statement)})
        assert marks(result) == ("run_time_error", 0, None)
        assert f"{words} at line 3 of a.py" in result.result["msg"]
    assert marks(grade({"a.py": CRASHING.format("pass")})) == ("accepted", 1, None)
    # Here the tests end their own process. The answer's exit as a separate program is no cause.
    for number in (3, 4):
        answer = CRASHING.format(f"return {number}") + f"if __name__ == '__main__': {EXIT}"
        assert grade({"a.py": answer}).result["reason"] == "no_result"


def test_an_answer_that_ends_a_junit_command_gets_zero(grader, tmp_path):
    tree(tmp_path / "tests", SUITE)
    command = [sys.executable, "-m", "pytest", "--junitxml=report.xml", tmp_path / "tests"]
    grade = grader("--junit", *NO_PLUGINS, "--", *command)
    for statement in (EXIT, SEGFAULT):
        result = grade({"solution.py": CRASHING.format(statement)})
        assert marks(result) == ("run_time_error", 0, None)
        assert "line 3 of solution.py, which stopped the tests" in result.result["msg"]


def test_a_crash_in_one_part_of_a_junit_command_is_not_accepted(grader):
    report = "<testsuite><testcase name='first'/></testsuite>"
    command = f'python3 -c "import a; a.double(1)"; echo "{report}"'
    grade = grader("--junit", "--sandbox", "none", "--", "sh", "-c", command)
    assert marks(grade({"a.py": CRASHING.format(EXIT)})) == ("run_time_error", 1, 2)


def test_a_suite_keeps_its_own_sitecustomize_and_python_path(grader):
    code = "import os, sitecustomize; print(sitecustomize.REPORT % os.environ['PYTHONPATH'])"
    name = "lib/sitecustomize.py"
    options = ("--env", "PYTHONPATH=lib", "--answer-file", name)
    grade = grader("--junit", *options, "--", "python3", "-c", code)
    result = grade({name: "REPORT = '<testsuite><testcase name=%r/></testsuite>'"})
    assert statuses(result.result["tests"]) == {"lib": "passed"}


def test_an_autograder_zipped_on_windows_runs_at_its_own_path(grader, tmp_path):
    script = "#!/bin/sh\r\ncp /autograder/submission/a.sh source\r\n"
    script += "cd /autograder/source\r\n./test.sh\r\n"
    test = """#!/bin/sh
        echo s3cret; grep -q learner-1 ../submission_metadata.json && points=$(sh a.sh) || exit
        echo '{"tests": [{"name": "one", "score": '$points', "max_score": 2},
          {"name": "s3cret", "score": 3, "max_score": 3, "visibility": "after_due_date"}]}' \\
          >/autograder/results/results.json
    """
    tree(tmp_path, {"hw.zip": zipped({"run_autograder": script, "test.sh": test})})
    grade = grader("--gradescope", tmp_path / "hw.zip")
    result = grade({"a.sh": "echo 1"})
    assert marks(result) == ("wrong_answer", 4, 5)
    assert "s3cret" not in public_text(result)
    assert result.private_files["tests-stdout.txt"] == b"s3cret\n"
    assert grade({"a.sh": "exit 1"}).result["reason"] == "no_result"
    assert "lacks a.sh" in grade({"b.txt": ""}).result["msg"]


@pytest.mark.parametrize("given", ["conf", "conf/conf.d/course.json"])
def test_a_watchers_handlers_get_the_lms_body_and_not_its_passwords(
    grader, tmp_path, monkeypatch, given
):
    handler = """
        import json, pathlib
        class Handler:
            def __init__(self, grader_root): self.root = pathlib.Path(grader_root)
            def __call__(self, content):
                print("noise")
                body = json.loads(content["xqueue_body"])
                right = body["student_response"] == (self.root / body["grader_payload"]).read_text()
                seen = [path.name for path in self.root.parent.rglob("*.json*") if path.is_file()]
                return {"correct": right, "score": int(right), "msg": f"<p>{seen}</p>"}
    """
    entry = {"HANDLER": "course.Handler", "KWARGS": {"grader_root": "answers"}}
    queues = {name: {"AUTH": ["lms", "s3cret"], "HANDLERS": [entry]} for name in ("a", "b")}
    files = {
        "course.py": handler,
        "answers/p1": "42",
        "conf/conf.d/course.json": json.dumps(queues),
        "conf/conf.d/other.json": "{}",
        "conf/conf.d/old.json.bak": "{}",
        "conf/xqueue_servers.json~": "{}",
    }
    monkeypatch.chdir(tree(tmp_path, files))
    grade = grader("--xqueue-watcher", given)
    result = grade("42", "p1", queue="a").result
    assert result == {
        "verdict": "accepted",
        "score": 1,
        "correct": True,
        "msg": "<p>[]</p>",
        "tests": [],
    }
    assert grade("42", "p2", queue="a").result["reason"] == "exception"
    with pytest.raises(WorkerFault, match="no handler for the queue c"):
        grade("42", "p1", queue="c")
