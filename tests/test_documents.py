import json
from contextlib import suppress

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from checkerq import documents
from checkerq.errors import Invalid
from checkerq.model import Encoding

JSON, MSGPACK = Encoding.JSON, Encoding.MSGPACK
ENCODERS = {JSON: lambda value: json.dumps(value).encode(), MSGPACK: msgpack.packb}

texts = st.text(max_size=5) | st.text('[]{}"\\', max_size=5)
values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats(allow_nan=False, allow_infinity=False)
    | texts,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(texts, inner, max_size=3),
    max_leaves=12,
)
untimed = settings(deadline=None, database=None)


def depth(value):
    if not isinstance(value, list | dict):
        return 0
    return 1 + max(map(depth, value.values() if isinstance(value, dict) else value), default=0)


@untimed
@given(value=values)
def test_a_value_survives_conversion_either_way(value):
    assert msgpack.unpackb(documents.convert(ENCODERS[JSON](value), JSON, MSGPACK)) == value
    assert json.loads(documents.convert(ENCODERS[MSGPACK](value), MSGPACK, JSON)) == value


@pytest.mark.parametrize("encoding", Encoding)
@untimed
@given(value=values)
def test_the_nesting_limit_is_exact(encoding, value):
    value = [[value]]
    data = ENCODERS[encoding](value)
    assert documents.parse(data, encoding, depth(value)) == value
    with pytest.raises(Invalid, match=f"more than {depth(value) - 1} levels"):
        documents.parse(data, encoding, depth(value) - 1)


@pytest.mark.parametrize(("source", "target"), [(JSON, MSGPACK), (MSGPACK, JSON)])
@untimed
@given(value=values, at=st.integers(0, 40), noise=st.binary(min_size=1, max_size=3))
def test_damaged_input_is_refused_or_readable_in_the_other_encoding(
    source, target, value, at, noise
):
    data = ENCODERS[source](value)
    data = data[:at] + noise + data[at + 1 :]
    with suppress(Invalid):
        documents.parse(data, source, 100)
        assert documents.convert(data, source, target)


@pytest.mark.parametrize(
    ("number", "packed"),
    [
        (2**64 - 1, 2**64 - 1),
        (2**64, "18446744073709551616"),
        (-(2**63), -(2**63)),
        (-(2**63) - 1, "-9223372036854775809"),
    ],
)
def test_integers_past_64_bits_become_text_in_messagepack(number, packed):
    assert msgpack.unpackb(documents.convert(b"%d" % number, JSON, MSGPACK)) == packed


def test_binary_and_numeric_keys_become_text_in_json():
    converted = documents.convert(msgpack.packb({1: b"\xff", b"\xff": 2}), MSGPACK, JSON)
    assert json.loads(converted) == {"1": "/w==", "/w==": 2}


@pytest.mark.parametrize(
    ("data", "said"),
    [
        (b'{"a": [1, -Infinity]}', r"a\[1\] must be a finite number"),
        (b'{"a": {"b": 1e999}}', r"a\.b must be a finite number"),
        (b'{"a": "\\udc00"}', "a holds half of a surrogate pair"),
        (b'{"\\udc00": NaN}', "must be a finite number"),
        (b'{"a": %s}' % (b"9" * 4301), "a must have at most 4300 digits"),
        (b'{"a": 1,}', "not valid JSON"),
    ],
    ids=lambda value: value[:24],
)
def test_a_refusal_says_what_is_wrong_with_the_json(data, said):
    with pytest.raises(Invalid, match=said) as refusal:
        documents.parse(data, JSON, 100)
    assert str(refusal.value).isprintable()


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        (b'{"a":1,"b":{"c":2,"d":3}}', b'{ "b": {"d": 3, "c": 2}, "a": 1 }', True),
        (b'"\\u00e9"', '"é"'.encode(), True),
        (b"[1, 2]", b"[2, 1]", False),
        (b"1", b"true", False),
        (b"%d" % 10**40, b"%d" % (10**40 + 1), False),
    ],
)
def test_sameness_ignores_only_spelling(one, other, same):
    assert documents.same_json(one, other) is same


@pytest.mark.parametrize(
    ("path", "name"),
    [
        ((), "The body"),
        (("messages", 0, "ttl"), "messages[0].ttl"),
        (("requires", "a.b\n"), "requires['a.b\\n']"),
        (("k" * 999,), f"['{'k' * 40}...']"),
    ],
)
def test_a_place_is_named_briefly_and_safely(path, name):
    assert documents.field_name(path) == name
