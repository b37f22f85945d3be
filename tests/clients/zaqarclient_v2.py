"""Runs in python-zaqarclient's environment: `python zaqarclient_v2.py URL SCENARIO`."""

import sys
import tempfile
import uuid

SCENARIOS = {}


def scenario(function):
    SCENARIOS[function.__name__] = function
    return function


def connect(backend="noauth", **options):
    """A client in a new project, unless the options name one."""
    from zaqarclient.queues.client import Client

    options = {"os_project_id": uuid.uuid4().hex, **options}
    return Client(sys.argv[1], 2, {"auth_opts": {"backend": backend, "options": options}})


def filled(count):
    queue = connect().queue("jobs")
    queue.post([{"body": n} for n in range(count)])
    return queue


def bodies(messages):
    return [message.body for message in messages]


def refusal(call, *arguments):
    """The name of the client's error."""
    from zaqarclient.errors import ZaqarError

    try:
        call(*arguments)
    except ZaqarError as error:
        return type(error).__name__
    return None


@scenario
def a_plain_claim_is_made_renewed_and_released():
    queue = filled(3)
    claim = queue.claim()
    held = list(claim)
    assert [(m.body, m.claim_id, m.claim_count) for m in held] == [
        (n, claim.id, 1) for n in range(3)
    ]
    assert bodies(queue.claim()) == []
    held[0].delete()
    claim.update(ttl=200)
    assert queue.claim(id=claim.id).ttl == 200
    claim.delete()
    assert bodies(queue.pop(1)) == [1]
    queue.purge()
    assert queue.stats["messages"]["total"] == 0


@scenario
def streams_follow_every_page_and_end():
    queue = filled(7)
    assert bodies(queue.messages(echo=True, limit=3).stream()) == list(range(7))
    for name in "abc":
        queue.client.queue(name, force_create=True)
    queues, count = queue.client.queues(limit=3, with_count=True)
    assert ([found.name for found in queues.stream()], count) == (["a", "b", "c", "jobs"], 4)


@scenario
def setting_metadata_replaces_all_of_it():
    queue = connect().queue("jobs")
    assert not queue.exists()
    queue.ensure_exists(force_create=True)
    queue.metadata({"course": "Café", "_default_message_ttl": 99, "_max_claim_count": 3})
    assert queue.metadata(force_reload=True)["_default_message_ttl"] == 99
    queue.metadata({"term": 2})
    found = queue.metadata(force_reload=True)
    assert (found["term"], found["_default_message_ttl"], "course" in found) == (2, 3600, False)
    assert refusal(queue.metadata, {"_enable_encrypt_messages": True}) == "MalformedRequest"


@scenario
def subscriptions_are_managed():
    client, addresses = connect(), [f"mailto:{name}@example.invalid" for name in "abc"]
    made = [client.subscription("jobs", subscriber=address, ttl=600) for address in addresses]
    made[0].update({"ttl": 900, "options": {"subject": "Work"}})
    found = client.subscription("jobs", id=made[0].id)
    assert (found.ttl, found.options, found.confirmed) == (900, {"subject": "Work"}, False)
    made[1].delete()
    listed = client.subscriptions("jobs", limit=1).stream()
    assert sorted(s.subscriber for s in listed) == addresses[::2]


@scenario
def a_signed_url_grants_only_what_it_names():
    signed = filled(1).signed_url(ttl_seconds=600, methods=["GET", "POST"])
    guest = connect("signed-url", os_project_id=signed.pop("project"), **signed).queue("jobs")
    guest.post({"body": 1})
    assert bodies(guest.messages(echo=True)) == [0, 1]
    assert refusal(guest.claim) == "ResourceNotFound"


@scenario
def the_operators_routes_work():
    client = connect()
    assert client.ping() is True
    assert client.health()["catalog_reachable"] is True
    assert "rel/queues" in client.homedoc()["resources"]
    # The server may still be closing a removed pool's files.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        # No weight, so that the other scenarios' queues stay off them.
        pools = [client.pool(n, weight=0, uri=f"sqlite://{folder}/{n}.db") for n in "ab"]
        assert [pool.name for pool in client.pools(limit=1).stream()] == ["a", "b"]
        gold = client.flavor("gold", pool_list=["a"])
        gold.update({"pool_list": ["b"]})
        (found,) = client.flavors(detailed=True).stream()
        assert (found.pool_list, "FIFO" in found.capabilities) == (["b"], True)
        for made in (gold, *pools):
            made.delete()


if __name__ == "__main__":
    SCENARIOS[sys.argv[2]]()
