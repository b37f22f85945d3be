from tests.support import calls
from tests.support.calls import bodies, ok, refused
from tests.support.v2 import QUEUE, claim, contents, post


async def test_a_delayed_message_is_neither_listed_claimed_nor_popped_until_it_is_due(api, clock):
    await post(api, "later", delay=30)
    clock.advance(29)
    assert await contents(api) == (await claim(api))[1] == []
    assert ok(await api.delete(f"{QUEUE}/messages?pop=1"))["messages"] == []
    assert await contents(api, include_delayed="true") == ["later"]
    assert (await calls.stats(api, QUEUE))["total"] == 1
    clock.advance(1)
    assert bodies((await claim(api))[1]) == ["later"]


async def test_a_messages_own_delay_overrides_the_queues(api, clock):
    ok(await api.put(QUEUE, json={"_default_message_delay": 10}), 201)
    await post(api, "default", delay=None)
    await calls.post(api, "from v1.1")
    await post(api, "now", delay=0)
    assert await contents(api) == ["now"]
    clock.advance(10)
    assert await contents(api) == ["default", "from v1.1", "now"]
    batch = {"messages": [{"body": 1, "delay": 901}]}
    refused(await api.post(f"{QUEUE}/messages", json=batch), 400, "delay", 900)
