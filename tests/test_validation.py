import math

import pytest

from checkerq.errors import Invalid
from checkerq.validation import Schema, fields, integer, list_of, number, or_null, text


def refusal(definition, value):
    with pytest.raises(Invalid) as caught:
        Schema(definition).check(value, ("x",))
    return str(caught.value)


@pytest.mark.parametrize(
    ("definition", "good", "bad", "expected"),
    [
        (integer(1, 5), 5, 6, "a whole number from 1 to 5, not 6"),
        (integer(1, 5), 1, True, "a whole number from 1 to 5, not true"),
        (integer(1, 5), 2.0, 2.5, "a whole number from 1 to 5, not 2.5"),
        (integer(1, 5), 1, 10**99, "a whole number from 1 to 5, not a far larger number"),
        (integer(1, 5), 1, None, "a whole number from 1 to 5, not null"),
        (or_null(integer(1, 5)), None, "3", "a whole number from 1 to 5, not '3'"),
        (or_null(integer(1, 5)), None, math.nan, "a whole number from 1 to 5, not NaN"),
        (or_null(number(0, 5)), 0.5, -math.inf, "a number from 0 to 5, not -Infinity"),
        (text(3), "🐢🐢🐢", "x" * 999, "text of 1 to 3 characters, not 999 characters"),
        (text(3), "a", b"a", "text of 1 to 3 characters, not binary data"),
        (list_of({}, 2), [1, 2], [1, 2, 3], "a list of 1 to 2 items, not a list of 3"),
        ({"enum": ["A", "B", None]}, None, "a\n", "one of A, B, not 'a\\n'"),
        ({"type": "number", "minimum": 0}, 0, -1, "a number of at least 0, not -1"),
        (
            {"type": "string", "pattern": "^a", "title": "an a-word"},
            "an",
            "b",
            "an a-word, not 'b'",
        ),
    ],
)
def test_a_refusal_names_the_field_the_limit_and_what_came(definition, good, bad, expected):
    Schema(definition).check(good)
    assert refusal(definition, bad) == f"x must be {expected}."


def test_a_nested_field_is_named_by_its_whole_path():
    definition = fields({"rows": list_of(fields({"n": integer(0, 1)}, required=["n"]), 5)})
    assert refusal(definition, {"rows": [{"n": 0}, {}]}) == "x.rows[1].n is required."


def test_only_a_closed_object_refuses_other_fields():
    Schema(fields({"size": {}})).check({"sise": 1})
    said = refusal(fields({"size": {}}, closed=True), {"sise": 1})
    assert said == "x.sise is not a known field. Use: size."


def test_keys_that_only_messagepack_has_do_not_skip_the_check():
    definition = fields({"n": integer(0, 1)})
    Schema(definition).check({7: b"", "n": 1})
    assert "x.n must be" in refusal(definition, {7: b"", "n": 2})


@pytest.mark.parametrize(
    ("definition", "value", "rule"),
    [
        ({"anyOf": [{"type": "string"}, {"type": "boolean"}]}, 1, "anyOf"),
        ({"type": "string", "pattern": "^a"}, "b", "pattern"),
        ({"type": "number", "exclusiveMinimum": 0}, 0, "exclusiveMinimum"),
    ],
)
def test_a_rule_that_has_no_wording_is_named(definition, value, rule):
    assert rule in refusal(definition, value)


@pytest.mark.parametrize(
    ("definition", "value"),
    [(or_null(number(0, 5)), math.nan), ({"type": "string", "pattern": "^a$"}, "a\n")],
)
def test_what_only_the_compiled_check_refuses_is_still_refused(definition, value):
    assert refusal(fields({"n": definition}), {"n": value}).startswith("x.n ")
