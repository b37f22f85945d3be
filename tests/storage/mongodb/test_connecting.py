import socket
from contextlib import closing
from types import SimpleNamespace

import dns.name
import dns.resolver
import pytest

from checkerq.errors import BadSetting, Invalid, Unavailable
from checkerq.storage.drivers import open_tables
from checkerq.storage.mongodb.settings import client_settings
from checkerq.storage.secrecy import masked_uri
from tests.support.mongod import Cluster, free_port
from tests.support.queue import TestQueue, bodies


@pytest.fixture
def store_uri(tmp_path):
    return f"sqlite://{tmp_path}/store.db"


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    """The address of a mongod that knows the user "me" by the password "right@hush"."""
    with closing(Cluster(tmp_path_factory.mktemp("guarded"), nodes=0, flags=["--auth"])) as cluster:
        (node,) = cluster.nodes
        node.command({"createUser": "me", "pwd": "right@hush", "roles": ["readWriteAnyDatabase"]})
        yield node.address


@pytest.mark.parametrize(
    ("uri", "options", "name"),
    [
        ("mongodb://localhost", {}, "checkerq"),
        ("mongodb://localhost/mine?w=1", {}, "mine"),
        ("mongodb://localhost/mine", {"database": "other"}, "other"),
    ],
)
def test_the_database_is_named_by_the_option_or_else_the_uri(uri, options, name):
    assert client_settings(uri, options)[1] == name


@pytest.mark.parametrize(
    ("uri", "options", "cause"),
    [
        ("mongodb://", {}, "not valid"),
        ("mongodb://localhost:port", {}, "not valid"),
        ("mongodb+other://localhost", {}, "not valid"),
        ("mongodb://localhost/?speed=high", {}, "Unknown option"),
        ("mongodb://localhost/?w=0", {}, "w=0"),
        ("mongodb://localhost/a.b", {}, "database's name"),
        ("mongodb://localhost", {"database": 7}, "database's name"),
        ("mongodb://localhost", {"speed": 1}, "'speed'"),
        ("mongodb://localhost", {"max_retry_sleep": "long"}, "must be a number"),
        ("mongodb://me:hush@hush@localhost", {}, "percent-encode"),
        ("mongodb://me:hush/hush@localhost", {}, "percent-encode"),
        ("mongodb://team/me:hush@localhost/db", {}, "percent-encode"),
    ],
)
def test_a_bad_uri_or_option_is_explained(uri, options, cause):
    with pytest.raises(BadSetting, match=cause) as refusal:
        open_tables(uri, options)
    assert "hush" not in str(refusal.value)


async def test_an_unreachable_server_is_no_pool(store):
    uri = f"mongodb://me:hush@127.0.0.1:{free_port()}/?serverSelectionTimeoutMS=50"
    with pytest.raises(Invalid, match="refused") as refusal:
        await store.registry.put_pool("a", uri, 1, {})
    assert "hush" not in str(refusal.value)


async def test_asking_for_shortfalls_does_not_make_a_dead_pool_look_alive(
    connect, guarded, monkeypatch
):
    pool = connect(f"mongodb://me:right%40hush@{guarded}/").pools.default
    await pool.ping()

    def refuse():
        raise Unavailable("Down.")

    monkeypatch.setattr(pool.db.tables, "ping", refuse)
    with pytest.raises(Unavailable):
        await pool.shortfalls()
    assert pool.db.down


@pytest.mark.parametrize(
    ("user", "cause"), [("me:wrong-hush@", "Authentication failed"), ("", "requires auth")]
)
async def test_a_wrong_password_is_named_but_never_shown(store, guarded, caplog, user, cause):
    with pytest.raises(Invalid, match=cause) as refusal:
        await store.registry.put_pool("a", f"mongodb://{user}{guarded}/", 1, {})
    assert "hush" not in str(refusal.value) + caplog.text


async def test_a_password_works_and_survives_being_sent_back_masked(store, queue, guarded):
    uri = f"mongodb://me:right%40hush@{guarded}/"
    await store.registry.put_pool("a", uri, 0, {})
    assert (await store.registry.put_pool("a", masked_uri(uri), 1, {})).uri == uri
    await queue.post("guarded")
    assert bodies(await queue.claim()) == ["guarded"]


async def test_an_srv_uri_is_resolved_on_first_use(connect, guarded, clock, monkeypatch):
    asked, getaddrinfo = [], socket.getaddrinfo

    class Answer(list):
        rrset = SimpleNamespace(ttl=60)

    def resolve(name, kind, **_):
        asked.append(name)
        if kind != "SRV":
            raise dns.resolver.NoAnswer
        port = int(guarded.partition(":")[2])
        return Answer([SimpleNamespace(target=dns.name.from_text("a.queues.test"), port=port)])

    monkeypatch.setattr(dns.resolver, "resolve", resolve)
    monkeypatch.setattr(
        socket, "getaddrinfo", lambda host, *rest, **named: getaddrinfo("127.0.0.1", *rest, **named)
    )
    store = connect("mongodb+srv://me:right%40hush@db.queues.test/?tls=false")
    assert asked == []
    queue = TestQueue(store, clock, "found-by-srv")
    await queue.post("there")
    assert bodies(await queue.claim()) == ["there"]
    assert "_mongodb._tcp.db.queues.test" in asked
    await store.close()
