"""A socket that the tests' receiver leaks would fail some later test, far from its cause."""

import asyncio
import socket
from contextlib import suppress

import pytest

from tests.support.receiver import Receiver


@pytest.mark.parametrize("turns", range(6))
async def test_it_closes_a_connection_that_arrives_as_the_test_ends(turns):
    with socket.socket() as caller:
        async with Receiver(204) as receiver:
            caller.connect(("127.0.0.1", receiver.port))
            for _ in range(turns):
                await asyncio.sleep(0)
        caller.settimeout(10)
        with suppress(ConnectionResetError):
            assert caller.recv(1) == b""
