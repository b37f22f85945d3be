"""A message's id as a marker, which is how openstacksdk asks for the next page."""

from tests.support import calls
from tests.support.calls import QUEUE, bodies, listed, ok, refused


async def posted(api, clock, count):
    for number in range(count):
        await calls.post(api, number)
        clock.advance(0.5)
    return await listed(api, limit=20)


async def test_a_page_starts_after_the_message_on_any_node(api, make_api, clock):
    messages, other = await posted(api, clock, 4), await make_api()
    await calls.claim(api, 1)
    for node in (api, other):
        for place, message in enumerate(messages):
            assert await listed(node, marker=message["id"]) == messages[place + 1 :]


async def test_a_deleted_message_still_marks_its_place(api, clock):
    messages = await posted(api, clock, 10)
    gone = (0, 3, 4, 7)
    for place in (*gone, 9):
        ok(await api.delete(messages[place]["href"]), 204)
    await calls.post(api, 10)
    for place in (*gone, 9):
        rest = [n for n in (1, 2, 5, 6, 8, 10) if n > place]
        assert bodies(await listed(api, marker=messages[place]["id"])) == rest


async def test_the_end_of_a_page_is_found_even_if_ids_are_out_of_order(api, clock):
    await calls.post(api, "first")
    clock.advance(-1)
    await calls.post(api, "second")
    (first,) = await listed(api, limit=1)
    ok(await api.delete(first["href"]), 204)
    assert bodies(await listed(api, marker=first["id"])) == ["second"]


async def test_an_id_from_another_queue_is_refused(api, clock):
    (message,) = await posted(api, clock, 1)
    reply = await api.get(f"{QUEUE}2/messages", params={"marker": message["id"]})
    refused(reply, 400, "another queue")
