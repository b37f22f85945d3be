import json
from contextlib import suppress

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from checkerq.worker.faults import Ungradable
from checkerq.worker.json_text import decode
from tests.support.graders import json_values, seeded

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


@seeded
@given(json_values, st.sampled_from(ENCODINGS))
def test_a_result_is_read_in_any_unicode_encoding(value, encoding):
    text = json.dumps({"msg": value}, ensure_ascii=False) + "\r\n"
    assert decode(text.encode(encoding)) == {"msg": value}


@seeded
@given(st.binary() | st.text('[]{}"\\u d8:,1e9NaN-').map(str.encode))
def test_any_bytes_give_a_value_that_can_be_sent_or_a_refusal(data):
    with suppress(Ungradable):
        assert msgspec.json.decode(msgspec.json.encode(value := decode(data))) == value


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b'{"score": NaN}', "holds NaN"),
        (b"[-Infinity]", "holds -Infinity"),
        (b"1e999", "holds 1e999"),
        (b'"caf\xe9"', "byte 4 is not UTF-8"),
        (b'"\\ud800"', "surrogate"),
        (b"[" * 100_000, "nested too deeply"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_its_cause(data, words):
    with pytest.raises(Ungradable, match=words):
        decode(data)
