import socket
from contextlib import closing

import pytest

from tests.support.server import until
from tools.chaos.relay import REPLIES, REQUESTS, Relay


@pytest.fixture
def relay():
    with closing(Relay(["route"])) as relay:
        yield relay


def connect(relay):
    return socket.create_connection(("127.0.0.1", relay.ports["route"]), timeout=30)


@pytest.mark.parametrize("direction", [REQUESTS, REPLIES])
def test_a_silent_direction_delivers_only_when_the_silence_ends(relay, direction):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        relay.point("route", listener.getsockname()[1])
        with connect(relay) as client, listener.accept()[0] as server:
            sender, receiver = (client, server) if direction == REQUESTS else (server, client)
            relay.silence("route", [direction])
            sender.sendall(b"held")
            receiver.sendall(b"passes")
            assert sender.recv(6) == b"passes"
            sender.close()
            assert until(lambda: relay.silence("route", [direction])) == 4
            receiver.setblocking(False)
            with pytest.raises(BlockingIOError):
                receiver.recv(4)

            relay.silence("route", [])
            receiver.settimeout(30)
            assert (receiver.recv(4), receiver.recv(4)) == (b"held", b"")


def test_a_route_with_no_server_closes_its_connections(relay):
    with connect(relay) as client:
        assert client.recv(1) == b""
