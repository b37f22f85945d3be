"""A loopback server that takes callbacks, for tests that have no event loop."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Producer(ThreadingHTTPServer):
    """`told` has each submission's last accepted callback."""

    def __init__(self, status=204):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.status, self.told = status, {}
        self.url = f"http://127.0.0.1:{self.server_port}/hook"
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def close(self):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        submission = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if self.server.status == 204:
            self.server.told[submission["id"]] = submission
        self.send_response(self.server.status)
        self.end_headers()

    def log_message(self, *_):
        pass
