"""A reverse proxy on loopback, which can be told to answer in the server's place."""

import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

LOST_REPLY = "lost reply"
PAGES = [
    (404, b"<h1>No such app</h1>"),
    (521, b""),
    (404, b'{"code": "not_found", "description": "No route."}'),
    (403, b'{"message": "Forbidden"}'),
    (302, b""),
    (200, b"<h1>Back soon</h1>"),
    (200, b'{"status": "maintenance"}'),
    (200, b""),
    (500, b'{"title": "Internal Server Error", "description": "It failed.", "code": "x"}'),
]
"""Replies that do not mean that a request is wrong. The last one is checkerq's own."""


class _Relay(BaseHTTPRequestHandler):
    def relay(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        line = f"{self.command} {self.path}"
        self.server.seen.append(line)
        page = fault = self.server.fault_for(line)
        if fault in (None, LOST_REPLY):
            reply = self.server.upstream.request(
                self.command, self.path, content=body, headers=dict(self.headers), timeout=60
            )
            page = (reply.status_code, reply.content)
        if fault != LOST_REPLY:
            with suppress(ConnectionError):
                self.send_response(page[0])
                self.send_header("Location", "https://login.invalid/?secret")
                self.end_headers()
                self.wfile.write(page[1])

    do_GET = do_POST = do_PATCH = do_DELETE = relay

    def log_message(self, *_):
        pass


class Proxy(ThreadingHTTPServer):
    """Both dicts are keyed by a part of "METHOD PATH". Each of `faults` spoils one request."""

    def __init__(self, server):
        super().__init__(("127.0.0.1", 0), _Relay)
        self.url, self.upstream = f"http://127.0.0.1:{self.server_port}", server.client()
        self.faults, self.always, self.seen = {}, {}, []

    def fault_for(self, line):
        for part, page in list(self.always.items()):
            if part in line:
                return page
        waiting = (faults for part, faults in list(self.faults.items()) if faults and part in line)
        return next(waiting, [None]).pop(0)

    def handle_error(self, *_):
        """A long poll may outlast the test and its server."""


@contextmanager
def proxy_to(server):
    with Proxy(server) as proxy:
        threading.Thread(target=proxy.serve_forever, args=[0.01]).start()
        try:
            yield proxy
        finally:
            proxy.shutdown()
