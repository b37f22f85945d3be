"""A document that is handled in pieces gives what it would give if it were handled whole."""

import json
import tracemalloc
from unittest import mock

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from checkerq import documents, json_pieces
from checkerq.errors import Invalid
from checkerq.model import Encoding

texts = st.text('ab,:[]{}"\\é', max_size=4).map(json.dumps)
odd = st.sampled_from(["1e999", "NaN", '"\\udc00"', "9" * 30, "9" * 4301, "-0.0", "null", "1e2"])
commas = st.sampled_from([",", " ,\n"])
# They are built as text, so that keys may repeat.
sources = st.recursive(
    texts | st.integers(-9, 9).map(str) | odd,
    lambda inner: (
        st.builds(lambda c, items: f"[{c.join(items)}]", commas, st.lists(inner, max_size=4))
        | st.builds(
            lambda c, pairs: "{ " + c.join(f"{key} : {value}" for key, value in pairs) + "}",
            commas,
            st.lists(st.tuples(st.sampled_from(['"a"', '"b"']) | texts, inner), max_size=4),
        )
    ),
    max_leaves=15,
)


def handled(data):
    try:
        value = documents.parse(data, Encoding.JSON, 4)
    except Invalid:
        with pytest.raises(Invalid):
            documents.outline(data, ["a"], 4)
        return None
    outline = json.loads(msgspec.json.encode(documents.outline(data, ["a"], 4)))
    return (
        value,
        outline.get("a") if isinstance(value, dict) else outline,
        documents.convert(data, Encoding.JSON, Encoding.MSGPACK),
        documents.as_python_writes(data),
        documents.same_json(data, documents.canonical(value)),
    )


@settings(deadline=None, database=None, max_examples=300)
@given(
    source=sources,
    piece=st.integers(1, 12),
    damage=st.none() | st.tuples(st.integers(0, 40), st.binary(max_size=1)),
)
def test_pieces_are_refused_parsed_and_converted_like_the_whole(source, piece, damage):
    data = source.encode()
    if damage:
        data = data[: damage[0]] + damage[1] + data[damage[0] + 1 :]
    whole = handled(data)
    with mock.patch.multiple(json_pieces, MANY_VALUES=0, PIECE_BYTES=piece):
        assert handled(data) == whole


@pytest.mark.parametrize(
    "work",
    [
        lambda data: documents.outline(data, ["payload"], 100),
        lambda data: documents.raw_field(data, "payload"),
        lambda data: documents.convert(data, Encoding.JSON, Encoding.MSGPACK),
        lambda data: documents.same_json(data, data + b" "),
        documents.as_python_writes,
    ],
)
def test_very_many_values_are_never_all_in_memory(work):
    keys = b",".join(b'"%x":0' % n for n in range(30_000))
    data = b'{"payload":[[%b{%b}]]}' % (b"{}," * 50_000, keys)
    tracemalloc.start()
    try:
        assert work(data)
        # Parsed whole, it would take over 12 times its size.
        assert tracemalloc.get_traced_memory()[1] < 8 * len(data)
    finally:
        tracemalloc.stop()
