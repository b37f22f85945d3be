"""Runs in python-zaqarclient's environment: `python zaqarclient_v1_1.py URL SCENARIO`."""

import sys
import tempfile
import uuid
from contextlib import contextmanager

SCENARIOS = {}


def scenario(function):
    SCENARIOS[function.__name__] = function
    return function


def connect(project=None):
    """A client with its own Client-ID, in a new project unless one is given."""
    from zaqarclient.queues.client import Client

    options = {"os_project_id": project or uuid.uuid4().hex}
    return Client(sys.argv[1], 1.1, {"auth_opts": {"backend": "noauth", "options": options}})


def filled(count):
    """A queue whose messages' bodies count from 0, and their ids."""
    queue = connect().queue("jobs")
    hrefs = queue.post([{"body": n, "ttl": 600} for n in range(count)])["resources"]
    return queue, [href.rpartition("/")[2] for href in hrefs]


def bodies(messages):
    return [message.body for message in messages]


@contextmanager
def refused(kind, description=""):
    from zaqarclient.transport import errors

    try:
        yield
    except getattr(errors, kind) as error:
        text = str(error)
    else:
        raise AssertionError(f"{kind} was not raised")
    # The client says "Description" only when it understood the error's body.
    assert description in text.partition("Description: ")[2], text


@scenario
def queues_are_created_listed_across_pages_and_deleted():
    client, names = connect(), [f"queue-{n}" for n in range(5)]
    for name in names:
        client.queue(name, force_create=True)
    assert [queue.name for queue in client.queues(limit=2)] == names[:2]
    client.queue(names.pop(3)).delete()
    assert [queue.name for queue in client.queues(limit=2).stream()] == names


@scenario
def metadata_is_read_back():
    from zaqarclient.queues.v1 import core

    client, metadata = connect(), {"course": "Café 101", "a.b": [1, None]}
    assert client.queue("jobs").metadata() == {}
    # On v1.1 the client's Queue cannot set metadata; its lower layer can.
    request, transport = client._request_and_transport()
    core.queue_create(transport, request, "jobs", metadata)
    assert client.queue("jobs").metadata() == metadata


@scenario
def a_posted_message_is_fetched_as_it_was_sent():
    queue, body = connect().queue("jobs"), {"text": "naïve 🙂", "$big": 10**40, "none": None}
    [href] = queue.post({"body": body, "ttl": 600})["resources"]
    message = queue.message(href.rpartition("/")[2])
    assert (message.body, message.ttl, message.href, message.claim_id) == (body, 600, href, None)


@scenario
def a_stream_follows_every_page_and_ends():
    queue, _ = filled(7)
    assert bodies(queue.messages(echo=True, limit=3)) == [0, 1, 2]
    assert bodies(queue.messages(echo=True, limit=3).stream()) == list(range(7))
    assert bodies(connect().queue("empty").messages().stream()) == []


@scenario
def own_messages_are_listed_only_with_echo_and_never_in_another_project():
    mine = connect("shared").queue("jobs")
    mine.post({"body": "hello"})
    assert bodies(mine.messages()) == []
    assert bodies(mine.messages(echo=True)) == ["hello"]
    assert bodies(connect("shared").queue("jobs").messages()) == ["hello"]
    assert bodies(connect().queue("jobs").messages(echo=True)) == []


@scenario
def messages_are_fetched_and_deleted_by_id():
    queue, ids = filled(4)
    assert bodies(queue.messages(ids[1], ids[3], "unknown")) == [1, 3]
    queue.delete_messages(ids[0], ids[3])
    queue.message(ids[1]).delete()
    assert bodies(queue.messages(echo=True)) == [2]


@scenario
def pop_removes_the_oldest_messages():
    queue, _ = filled(3)
    popped = list(queue.pop(2))
    assert bodies(popped) == [0, 1]
    assert bodies(queue.messages(echo=True, include_claimed=True)) == [2]
    popped[0].delete()
    assert bodies(queue.pop(2)) == [2]
    assert bodies(queue.pop()) == []


@scenario
def a_plain_claim_hides_its_messages_and_lets_its_holder_delete_them():
    queue, _ = filled(2)
    claim = queue.claim()
    held = list(claim)
    assert [(message.body, message.claim_id) for message in held] == [(0, claim.id), (1, claim.id)]
    assert bodies(queue.claim()) == bodies(queue.messages(echo=True)) == []
    held[0].delete()
    assert bodies(queue.messages(echo=True, include_claimed=True)) == [1]


@scenario
def a_claim_is_read_renewed_and_released():
    queue, _ = filled(3)
    claim = queue.claim(ttl=100, grace=60, limit=2)
    assert queue.claim(id=claim.id).ttl == 100
    claim.update(ttl=200)
    assert queue.claim(id=claim.id).ttl == 200
    assert bodies(queue.claim(id=claim.id)) == [0, 1]
    claim.delete()
    assert bodies(queue.claim()) == [0, 1, 2]


@scenario
def stats_count_free_and_claimed_messages():
    queue, ids = filled(3)
    queue.claim(limit=1)
    stats = queue.stats["messages"]
    assert (stats["free"], stats["claimed"], stats["total"]) == (2, 1, 3)
    assert queue.client.follow(stats["newest"]["href"])["id"] == ids[2]


@scenario
def health_is_good():
    assert connect().health() is True


@scenario
def refusals_become_the_clients_own_errors():
    queue, [message_id] = filled(1)
    with refused("MalformedRequest", "ttl"):
        queue.post({"body": 1, "ttl": 1})
    # The client would take a 413 for success.
    with refused("MalformedRequest", "262144"):
        queue.post({"body": "x" * 300_000})
    with refused("ResourceNotFound", "message"):
        queue.message("unknown")
    claim = queue.claim()
    with refused("ForbiddenError", "claim"):
        unaware = queue.message(message_id)
        unaware.href = unaware.href.partition("?")[0]
        unaware.delete()
    claim.delete()
    with refused("ResourceNotFound", "claim"):
        claim.update(ttl=100)
    assert queue.stats["messages"]["total"] == 1


@scenario
def pools_and_flavors_are_managed():
    client = connect()
    # The server may still be closing a removed pool's files.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        # No weight, so that the other scenarios' queues stay off them.
        pools = [client.pool(n, weight=0, uri=f"sqlite://{folder}/{n}.db") for n in "abc"]
        assert [pool.name for pool in client.pools(limit=2).stream()] == ["a", "b", "c"]
        pools[0].update({"options": {"partitions": 4}})
        assert next(client.pools(detailed=True)).options == {"partitions": 4}
        assert pools[0].get()["uri"] == f"sqlite://{folder}/a.db"

        gold = client.flavor("gold", pool_list=["a"], capabilities={"durable": True})
        gold.update({"pool_list": ["b"]})
        client.pool("c", weight=0, uri=pools[2].uri, flavor="gold")
        assert gold.get()["pool_list"] == ["b", "c"]
        (found,) = client.flavors(detailed=True).stream()
        assert (found.name, found.capabilities) == ("gold", {"durable": True})

        with refused("ConflictError", "gold"):
            pools[1].delete()
        with refused("MalformedRequest", "scheme"):
            client.pool("d", weight=0, uri="carrier://pigeon")
        for made in (gold, *pools):
            made.delete()
        assert list(client.pools()) == list(client.flavors()) == []


if __name__ == "__main__":
    SCENARIOS[sys.argv[2]]()
