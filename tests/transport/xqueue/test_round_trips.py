import json
import re

from falcon.asgi import Response
from hypothesis import example, given, settings
from hypothesis import strategies as st

from checkerq.core import ids
from checkerq.model import QueueKey
from checkerq.transport.xqueue import envelope
from checkerq.transport.xqueue.tickets import Ticket

seeded = settings(derandomize=True, database=None, deadline=None)
YEAR_3000 = 32_503_680_000


@seeded
@given(st.text("ab/é", min_size=1), st.integers(0, YEAR_3000))
def test_a_ticket_spells_its_submission_even_when_read_as_a_float(queue, now):
    key = QueueKey("site", queue)
    message_id, claim_id = ids.message_id(key, now), ids.claim_id(key)
    ticket = Ticket.of(message_id, claim_id)
    assert re.fullmatch("[0-9a-f]{32}", ticket.key)
    echoed = Ticket(int(float(ticket.number)), ticket.key)
    assert (echoed.message_id, echoed.milliseconds) == (message_id, now * 1000)
    assert claim_id.endswith(echoed.token_end)


@seeded
@example(16**14, "0" * 32)
@example(16**14 - 1, "f" * 32)
@given(
    st.integers() | st.integers(0, 2**57),
    st.text("0fF\né", min_size=31, max_size=33) | st.uuids().map(lambda u: u.hex),
)
def test_a_ticket_names_nothing_or_is_the_only_one_for_its_submission_and_token(number, key):
    ticket = Ticket(number, key)
    if ticket.message_id:
        assert ids.is_message_id(ticket.message_id)
        assert Ticket.of(ticket.message_id, ticket.token_end) == ticket


@seeded
@given(
    st.text(st.characters(max_codepoint=0x1FFFF, exclude_categories=["Cs"])) | st.integers(),
    st.sampled_from([0, 1]),
)
def test_an_envelope_is_ascii_and_carries_its_content_exactly(content, code):
    resp = Response()
    envelope.answer(resp, content, code)
    assert json.loads(resp.data.decode("ascii")) == {"return_code": code, "content": content}
