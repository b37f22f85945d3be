"""Reading, comparing and scoring cases, with no program run."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from checkerq.worker.faults import WorkerFault
from checkerq.worker.ready import languages
from checkerq.worker.ready.cases import scoring
from checkerq.worker.ready.cases.compare import Comparison, as_unix_text
from checkerq.worker.ready.cases.problem import Problem
from checkerq.worker.ready.cases.scoring import Judgement
from tests.support.graders import cases, seeded, tree

GROUPS = cases(
    dict.fromkeys(["sample/1", "secret/a/1", "secret/a/2", "secret/b/1", "secret/b/2"], ("", "")),
    "data/",
)
LEGACY = {
    "problem.yaml": "type: scoring",
    "data/testdata.yaml": "on_reject: continue\ngrader_flags: ignore_sample",
    "data/secret/testdata.yaml": "grader_flags: accept_if_any_accepted",
    "data/secret/a/testdata.yaml": "on_reject: break\naccept_score: 30\ngrader_flags: min",
    "data/secret/b/testdata.yaml": "accept_score: 35\ngrader_flags: sum",
}
NEWER = {
    "problem.yaml": "problem_format_version: 2025-09\ntype: scoring\nconstants: {most: 70}",
    "data/secret/a/test_group.yaml": "max_score: 30",
    "data/secret/b/test_group.yaml": "max_score: {{most}}\nscore_aggregation: sum\n"
    "require_pass: sample",
}


@pytest.mark.parametrize(
    ("flags", "expected", "output", "same"),
    [
        ("", "Yes 1\n", " yes\r\n\r\n1", True),
        ("", "1", "1.0", False),
        ("", "1 2", "1", False),
        ("", "1", "1 2", False),
        ("case_sensitive", "Yes", "yes", False),
        ("space_change_sensitive", "a b\n", "A b\n", True),
        ("space_change_sensitive", "a b\n", "a b", False),
        ("float_tolerance 1e-3", "1000 0", "1.0009e3 -.001", True),
        ("float_absolute_tolerance 1e-3", "1000", "1000.9", False),
        ("float_relative_tolerance 1e-3", "0", "0.0001", False),
        ("float_tolerance 1", "1", "nan", False),
        ("float_tolerance 1", "10", "1_0", False),
        ("float_tolerance 1", "1e999", "1", False),
    ],
)
def test_the_default_comparison(flags, expected, output, same):
    difference = Comparison.from_flags(flags.split()).difference(expected.encode(), output.encode())
    assert (difference is None) is same


@seeded
@given(*[st.text("aA1 \n\t", max_size=5).map(str.encode)] * 2)
def test_by_default_only_the_words_matter(expected, output):
    same = expected.lower().split() == output.lower().split()
    assert (Comparison().difference(expected, output) is None) is same


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_cases_written_on_windows_are_read_as_text(encoding):
    assert as_unix_text("é\r\n".encode(encoding)) == "é\n".encode()
    assert as_unix_text(b"\x89PNG\r\n") == b"\x89PNG\r\n"


@pytest.mark.parametrize(
    ("settings", "failing", "total", "runs"),
    [
        ({}, "", ("accepted", 1, 1), 5),
        ({}, "secret/a/1", ("wrong_answer", 0, 1), 2),
        (LEGACY, "sample/1", ("accepted", 100, 100), 5),
        (LEGACY, "secret/a/1 secret/b/1", ("wrong_answer", 35, 100), 4),
        (LEGACY, "secret/b/2", ("accepted", 65, 100), 5),
        (NEWER, "", ("accepted", 100, 100), 5),
        (NEWER, "secret/a/1 secret/b/1", ("wrong_answer", 35, 100), 4),
        (NEWER, "sample/1", ("wrong_answer", 30, 100), 3),
    ],
)
def test_a_package_is_scored_by_its_own_rules(tmp_path, settings, failing, total, runs):
    problem, tried = Problem(tree(tmp_path, GROUPS | settings)), []

    def judge(case):
        tried.append(case)
        return Judgement("wrong_answer" if case.name in failing.split() else "accepted")

    result = scoring.total(problem, judge, scoring._default_grader)
    assert ((result.verdict, result.score, scoring.max_score(problem)), len(tried)) == (total, runs)


@pytest.mark.parametrize(
    ("names", "shown"),
    [
        (["10", "2", "hidden/1", "secret_3"], ["2", "10"]),
        (["1", "sample/1", "large/1"], ["sample/1"]),
        (["data/secret/1", "data/invalid_input/1"], []),
    ],
)
def test_which_cases_a_learner_may_see(tmp_path, names, shown):
    problem = Problem(tree(tmp_path, cases(dict.fromkeys(names, ("", "")))))
    assert [case.name for case in problem.cases if not case.hidden] == shown


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"readme": ""}, "has no .in files"),
        ({"1.in": ""}, "1.in has no .ans"),
        ({"problem.yaml": "a: ["}, "is not YAML"),
        ({"problem.yaml": "limits: {memory: lots}"}, "limits.memory"),
        ({"problem.yaml": "type: interactive"}, "needs an output validator"),
    ],
)
def test_a_broken_problem_is_refused_with_its_cause(tmp_path, files, words):
    with pytest.raises(WorkerFault, match=words):
        Problem(tree(tmp_path, files))


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("class A {}\npublic class Sum { public static void main(String[] a) {} }", "Sum.java"),
        ("#include <iostream>\nint main() {}", "main.cc"),
        ("#include <stdio.h>\nint main() {}", "main.c"),
        ("package main\nfunc main() {}", "main.go"),
        ("fn main() {}", "main.rs"),
        ("console.log(1)", "main.js"),
        ("def main(): print(1)\nmain()", "main.py"),
    ],
)
def test_the_language_of_typed_text_is_recognised(text, name):
    assert languages.name_for(text, languages.load()) == name


def test_a_program_starts_in_the_file_that_has_its_main(tmp_path):
    files = {
        "A.java": "class A {}",
        "x/B.java": "package x;\nvoid main(String[] a)",
        "notes.py": "",
    }
    source = languages.source_in(tree(tmp_path, files), languages.load())
    assert source.command(["{class}", "{sources}"], None) == ["x.B", "./A.java", "./x/B.java"]


@pytest.mark.parametrize(
    ("files", "built"),
    [
        ({"z.py": "input()", "test_z.py": "__main__"}, ["z.py"]),
        ({"z.py": "", "env/pyvenv.cfg": "", "env/pip/__main__.py": ""}, ["z.py"]),
        ({"z.js": "", "node_modules/a/main.js": ""}, ["z.js"]),
        ({"z.c": "main()", "build/CMakeFiles/id.c": "main()", "test.c": "main()"}, ["z.c"]),
        ({"Z.java": "void main(String", "ZTest.java": "import org.junit.*;"}, ["Z.java"]),
        ({"test.c": "main()", "test_data.c": ""}, ["test.c", "test_data.c"]),
    ],
)
def test_a_learners_own_tests_and_tools_are_not_the_program(tmp_path, files, built):
    source = languages.source_in(tree(tmp_path, files), languages.load())
    assert (str(source.main), list(map(str, source.files))) == (built[0], built)


def test_a_lone_java_file_is_named_for_its_class(tmp_path):
    text = "public class Sum { void main(String[] a) {} }"
    source = languages.source_in(tree(tmp_path, {"s101.java": text}), languages.load())
    assert languages.named_for_its_class(source).command(["{class}"], None) == ["Sum"]
    assert (tmp_path / "Sum.java").read_text() == text


def test_a_wrong_table_of_languages_is_refused(tmp_path):
    with pytest.raises(WorkerFault, match="unknown field `compiler`"):
        languages.load(tree(tmp_path, {"own.toml": "[c]\ncompiler = 'cc'"}) / "own.toml")
