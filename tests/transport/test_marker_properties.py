import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from checkerq.errors import Invalid
from checkerq.model import Message, QueueKey
from checkerq.transport.shared import markers

seeded = settings(derandomize=True, database=None, deadline=None)
sequences = st.integers(0, 2**63 - 1)


def marker_of(sequence):
    key = QueueKey("site", "jobs")
    return markers.after(
        Message(id="", queue=key, body=b"", created_at=0, expires_at=0, sequence=sequence)
    )


@seeded
@given(sequences)
def test_a_marker_gives_back_its_sequence(sequence):
    assert markers.sequence_in(marker_of(sequence)) == sequence


@seeded
@given(st.integers(2**63, 2**70))
def test_a_marker_too_large_for_a_store_is_refused(sequence):
    with pytest.raises(Invalid):
        markers.sequence_in(f"{sequence:016x}")


@seeded
@given(sequences, st.integers(0, 16), st.integers(0, 2), st.text("0aA_+-x \n٣", max_size=2))
@example(1, 16, 0, "\n")
@example(1, 0, 2, "0x")
def test_an_edited_marker_is_refused_unless_a_page_could_have_given_it(sequence, at, cut, inserted):
    whole = marker_of(sequence)
    edited = whole[:at] + inserted + whole[at + cut :]
    try:
        read = markers.sequence_in(edited)
    except Invalid:
        assert edited != whole
    else:
        assert marker_of(read) == edited
