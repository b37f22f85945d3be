"""As much of Keystone's API as keystonemiddleware calls, on loopback."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

SERVICE_PASSWORD = "the service's password"
_DOMAIN = {"id": "default", "name": "Default"}


class Identity(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/v3"
        self.tokens, self.asked, self.failure = {}, [], None
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def issue(self, *roles, project="course", **fields):
        token = f"token-{len(self.tokens)}"
        self.tokens[token] = self.document(roles, project) | fields
        return token

    def document(self, roles, project):
        endpoint = {
            "id": "e",
            "region": "r",
            "region_id": "r",
            "interface": "internal",
            "url": self.url,
        }
        scope = {
            "project": {"id": project, "name": "a name", "domain": _DOMAIN},
            "roles": [{"id": role, "name": role} for role in roles],
            "catalog": [
                {"id": t, "name": t, "type": t, "endpoints": [endpoint]}
                for t in ("identity", "messaging")
            ],
        }
        return {
            "methods": ["password"],
            "expires_at": "2999-01-01T00:00:00.000000Z",
            "user": {"id": "u1", "name": "user", "domain": _DOMAIN},
            **(scope if project else {}),
        }

    def close(self):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        if "/auth/tokens" not in self.path:
            links = [{"rel": "self", "href": self.server.url}]
            return self._reply(200, version={"id": "v3.14", "status": "stable", "links": links})
        token = self.headers["X-Subject-Token"]
        self.server.asked.append(token)
        if token in self.server.tokens:
            return self._reply(200, token=self.server.tokens[token])
        return self._reply(404)

    def do_POST(self):
        login = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if login["auth"]["identity"]["password"]["user"]["password"] == SERVICE_PASSWORD:
            return self._reply(201, token=self.server.document(["service"], "service"))
        return self._reply(401)

    def _reply(self, status, **document):
        body = json.dumps(document).encode()
        self.send_response(self.server.failure or status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("X-Subject-Token", "service-token")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass
