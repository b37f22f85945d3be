import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from checkerq.grading import scores

VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.text(),
    lambda inner: (
        st.lists(inner)
        | st.dictionaries(st.sampled_from(["score", "tests", "name"]) | st.text(), inner)
    ),
)


def read(result):
    return scores.read(json.dumps(result).encode(), None)


@pytest.mark.parametrize(
    ("result", "score"),
    [
        ({"score": 0}, 0),
        (-2.5, -2.5),
        ({"score": 10**30}, 1e30),
        ({"score": 10**400}, None),
        ({"score": True}, None),
        ({"score": "3"}, None),
        ({"tests": [{"score": 1}]}, None),
        ({"rows": [[n] for n in range(40_000)], "score": 7}, 7),
        ({**{f"k{n}": n for n in range(60_000)}, "score": 7}, 7),
    ],
    ids=lambda value: str(value)[:20],
)
def test_the_score_is_a_number_at_the_top(result, score):
    assert read(result).value == score


def test_tests_are_read_as_graders_write_them():
    tests = [
        {"name": "a", "status": "passed"},
        {"name": "a", "verdict": "wrong_answer"},
        {"name": "b", "score": 2, "max_score": 2},
        {"passed": False},
        {"name": "c", "status": "skipped"},
        "not a test",
    ]
    assert read({"tests": tests}).public.tests == {"a": True, "a (2)": False, "b": True, "4": False}


@given(VALUES, VALUES)
@settings(max_examples=60, derandomize=True, deadline=None)
def test_any_result_has_a_small_summary(result, private):
    summary = scores.summarise(json.dumps(result).encode(), json.dumps(private).encode(), "score")
    assert 0 < len(summary) < 5 * scores.STORED_BYTES
