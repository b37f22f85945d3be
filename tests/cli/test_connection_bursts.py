import os
import signal
import socket
from contextlib import ExitStack

REQUEST = b"GET /checker/v1 HTTP/1.1\r\nHost: localhost\r\n\r\n"


def test_connections_that_arrive_while_the_server_is_busy_wait_their_turn(start_server):
    server = start_server()
    server.client().get("/checker/v1").raise_for_status()
    host, _, port = server.address.partition(":")
    with ExitStack() as stack:
        os.killpg(server.process.pid, signal.SIGSTOP)
        clients = [
            stack.enter_context(socket.create_connection((host, int(port)), timeout=10))
            for _ in range(500)
        ]
        for client in clients:
            client.sendall(REQUEST)
        os.killpg(server.process.pid, signal.SIGCONT)
        assert {client.recv(12) for client in clients} == {b"HTTP/1.1 200"}
