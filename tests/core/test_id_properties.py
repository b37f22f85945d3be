from hypothesis import given, settings
from hypothesis import strategies as st

from checkerq.core import ids
from checkerq.model import QueueKey

seeded = settings(derandomize=True, database=None, deadline=None)
HEX = "0123456789abcdef"
keys = st.builds(QueueKey, st.just("site"), st.text(min_size=1))
times = st.floats(0, 32_503_680_000)


@seeded
@given(keys, times)
def test_every_id_is_recognised_and_leads_to_its_queue(key, now):
    made = ids.message_id(key, now)
    assert ids.is_message_id(made)
    assert made.startswith(key.ref)
    assert not ids.is_message_id(ids.claim_id(key))


@seeded
@given(keys, times, st.floats(0.002, 1e9))
def test_a_later_id_sorts_after_an_earlier_one(key, now, later):
    assert ids.message_id(key, now + later) > ids.message_id(key, now)


@seeded
@given(st.integers(0, 40), st.integers(0, 2), st.text(HEX + "AFg\n\0 _٣ａ", max_size=2) | st.text())
def test_an_edited_id_passes_only_as_forty_lowercase_hex_digits(at, cut, inserted):
    whole = (HEX * 3)[:40]
    edited = whole[:at] + inserted + whole[at + cut :]
    assert ids.is_message_id(edited) == (len(edited) == 40 and set(edited) <= set(HEX))
