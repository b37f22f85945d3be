from tests.support import calls
from tests.support.calls import ok, refused
from tests.support.v2 import JSON_PATCH, QUEUE, patch, post

DEFAULTS = {
    "_max_messages_post_size": 262_144,
    "_default_message_ttl": 3600,
    "_default_message_delay": 0,
    "_max_claim_count": None,
    "_dead_letter_queue": None,
    "_dead_letter_queue_messages_ttl": None,
    "_enable_encrypt_messages": False,
}


async def test_reserved_keys_are_filled_in_but_not_stored(api):
    assert ok(await api.get(QUEUE)) == DEFAULTS
    own = {"big": 10**40, "_default_message_ttl": None}
    ok(await api.put(QUEUE, json=own), 201)
    ok(await api.put(QUEUE, json={"ignored": 1}), 204)
    assert ok(await api.get(QUEUE)) == DEFAULTS | {"big": 10**40}
    assert ok(await api.get(calls.QUEUE)) == own


async def test_a_queue_has_its_own_default_ttl_and_post_size(api):
    ok(await api.put(QUEUE, json={"_default_message_ttl": 99, "_max_messages_post_size": 80}), 201)
    await post(api, 1)
    await post(api, 2, ttl=70)
    assert [message["ttl"] for message in await calls.listed(api, QUEUE)] == [99, 70]
    large = {"messages": [{"body": "x" * 80}]}
    refused(await api.post(f"{QUEUE}/messages", json=large), 400, 80)
    ok(await patch(api, ("remove", "_max_messages_post_size")))
    ok(await api.post(f"{QUEUE}/messages", json=large), 201)


async def test_a_bad_reserved_value_is_refused_however_it_is_set(api):
    ok(await api.put(QUEUE), 201)
    for key, value in [
        ("_max_messages_post_size", 262_145),
        ("_default_message_ttl", 59),
        ("_default_message_delay", 901),
        ("_max_claim_count", 0),
        ("_dead_letter_queue", "jobs"),
        ("_dead_letter_queue_messages_ttl", "60"),
        ("_retry_policy", {"retry_backoff_function": "sine"}),
        ("_enable_encrypt_messages", True),
    ]:
        refused(await patch(api, ("add", key, value)), 400, key)
        for path in (QUEUE, calls.QUEUE):
            refused(await api.put(path, json={key: value}), 400, key)
    assert ok(await api.get(QUEUE)) == DEFAULTS


async def test_a_patch_adds_replaces_and_removes_in_order(api):
    ok(await api.put(QUEUE, json={"old": 1, "kept": 2}), 201)
    reply = await patch(
        api,
        ("add", "a~1b~01", 1),
        ("replace", "a~1b~01", [10**40]),
        ("remove", "old"),
        ("remove", "_default_message_delay"),
        ("replace", "_default_message_ttl", 60),
    )
    expected = DEFAULTS | {"a/b~1": [10**40], "kept": 2, "_default_message_ttl": 60}
    assert ok(reply) == ok(await api.get(QUEUE)) == expected


async def test_a_patch_that_fails_changes_nothing(api):
    refused(await patch(api, ("add", "a", 1)), 404)
    ok(await api.put(QUEUE, json={"half": "x" * 40_000}), 201)
    for change, status in [
        (("remove", "missing"), 409),
        (("replace", "missing", 1), 409),
        (("add", "no value"), 400),
        (("add", "a/b", 1), 400),
        (("move", "a", 1), 400),
        (("add", "other half", "x" * 40_000), 400),
    ]:
        refused(await patch(api, ("add", "a", 1), change), status)
    refused(await api.patch(QUEUE, json=[]), 415, JSON_PATCH)
    assert ok(await api.get(calls.QUEUE)).keys() == {"half"}
