"""The readers of other tools' results, and the result that is made of them."""

import json
from contextlib import suppress
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

from checkerq.grading.coderesponse import CodeResponse
from checkerq.worker import Job
from checkerq.worker.faults import Ungradable
from checkerq.worker.layout import Layout
from checkerq.worker.ready import gradescope, junit, watcher
from checkerq.worker.ready.report import Report, TestResult, is_hidden
from tests.support.graders import json_values, seeded, statuses

TEXT = st.text(st.sampled_from("a<>&\"' \n\x00\x1b\ud800\uffffé"), max_size=6)
POINTS = st.integers(0, 9)


@pytest.fixture(scope="module")
def layout(tmp_path_factory):
    return Layout(tmp_path_factory.mktemp("job"))


def report_for(layout, kind="job"):
    layout.private.unlink(missing_ok=True)
    return Report(Job(id="1", queue="q", type=kind, payload=None, _layout=layout))


def sendable(result):
    CodeResponse().check_result(
        json.loads(json.dumps(result, allow_nan=False, ensure_ascii=False).encode())
    )
    return result


@seeded
@given(st.lists(st.tuples(TEXT, TEXT, st.booleans()), min_size=1, max_size=8))
def test_any_text_stays_text_in_a_result_that_an_lms_accepts(layout, tests):
    report = report_for(layout, "coderesponse")
    for name, output, passed in tests:
        report.add(TestResult(name, "accepted" if passed else "wrong_answer", output))
    result = sendable(report.one_point_each())
    assert {node.tag for node in ElementTree.fromstring(result["msg"]).iter()} <= {
        "div",
        "p",
        "pre",
    }
    assert result["score"] == pytest.approx(sum(passed for *_, passed in tests) / len(tests))
    assert result["correct"] == all(passed for *_, passed in tests)


def test_a_thousand_long_failures_fit_in_a_result(layout):
    report = report_for(layout)
    for number in range(1000):
        report.add(TestResult(str(number), "wrong_answer", "é" * 10_000))
    assert len(json.dumps(report.one_point_each())) < 2 << 20


@seeded
@given(
    st.lists(st.tuples(st.sampled_from(["", "failure", "error", "skipped"]), TEXT)), st.booleans()
)
def test_junit_gives_each_test_that_was_not_skipped(cases, wrapped):
    suite = ElementTree.Element("testsuite")
    for number, (kind, text) in enumerate(cases):
        case = ElementTree.SubElement(suite, "testcase", classname="a", name=str(number))
        if kind:
            ElementTree.SubElement(case, kind, message="m").text = text
    text = ElementTree.tostring(suite, encoding="unicode")
    tests = junit.tests_in(
        f"<?xml version='1.0'?><testsuites>{text}</testsuites>" if wrapped else text
    )
    assert [(test.name, test.passed) for test in tests] == [
        (f"a.{number}", not kind) for number, (kind, _) in enumerate(cases) if kind != "skipped"
    ]


@seeded
@given(
    st.lists(st.sampled_from(["<testsuite>", "</testsuite>", "<testcase/>", "&#27;", "&e;"]) | TEXT)
)
def test_junit_reads_any_text_or_refuses_it(pieces):
    with suppress(Ungradable):
        assert len(junit.tests_in("".join(pieces))) <= pieces.count("<testcase/>")


def test_junit_expands_no_entities():
    with pytest.raises(Ungradable, match="undefined entity"):
        junit.tests_in(
            '<!DOCTYPE t [<!ENTITY e "x">]><testsuite><testcase name="&e;"/></testsuite>'
        )


@seeded
@given(
    st.lists(st.tuples(POINTS, POINTS, st.sampled_from([None, "visible", "hidden"])), min_size=1),
    st.sampled_from([None, "visible", "after_due_date", "after_published"]),
)
def test_gradescope_adds_every_test_up_and_shows_only_the_visible(layout, rows, usual):
    tests = [
        {
            "name": f"<{n}>",
            "score": got,
            "max_score": got + lost,
            "visibility": seen,
            "output": f"<{n}>",
        }
        for n, (got, lost, seen) in enumerate(rows)
    ]
    result = gradescope.result_of({"tests": tests, "visibility": usual}, report_for(layout))
    private = json.loads(layout.private.read_text()) if layout.private.exists() else {"tests": []}
    assert result["score"] == sum(got for got, *_ in rows)
    for n, (_, lost, seen) in enumerate(rows):
        is_shown = (seen or usual) in (None, "visible")
        listed = statuses((result if is_shown else private)["tests"])
        assert listed[f"<{n}>"] == ("failed" if lost else "passed")
        assert is_shown or f"<{n}>" not in str(result).replace("&lt;", "<").replace("&gt;", ">")


_FIELDS = st.sampled_from(["score", "max_score", "name", "output", "status", "msg", "correct"])
_RECORDS = st.dictionaries(_FIELDS, json_values | POINTS, max_size=3)


@pytest.mark.parametrize("reader", [gradescope.result_of, watcher.result_of])
@seeded
@given(record=_RECORDS, tests=st.lists(_RECORDS, max_size=2))
def test_any_document_is_a_grade_with_a_score_or_a_refusal(layout, reader, record, tests):
    with suppress(Ungradable):
        sendable(reader({**record, "tests": tests}, report_for(layout, "coderesponse")))
        assert any(one.get("score") is not None for one in (record, *tests))


@pytest.mark.parametrize(
    ("name", "hidden"),
    [("test_hidden.py", True), ("secret", True), ("a.HiddenTest", True), ("secretary", False)],
)
def test_hidden_is_a_whole_word(name, hidden):
    assert is_hidden([name]) is hidden
