"""As much of Keystone's API as keystonemiddleware and trusts need, on loopback."""

import json
import threading
import time
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

SERVICE_PASSWORD = "the service's password"
_DOMAIN = {"id": "default", "name": "Default"}


class Identity(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/v3"
        self.tokens, self.asked, self.failure = {}, [], None
        self.trusts, self.delay = {}, 0
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def issue(self, *roles, project="course", user="u1", **fields):
        token = f"token-{len(self.tokens)}"
        self.tokens[token] = self.document(roles, project, user) | fields
        return token

    def document(self, roles, project, user):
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
            "user": {"id": user, "name": "user", "domain": _DOMAIN},
            **(scope if project else {}),
        }

    @property
    def settings(self):
        return {
            "auth": "keystone",
            "keystone.auth_url": self.url,
            "keystone.username": "checkerq",
            "keystone.password": SERVICE_PASSWORD,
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
        time.sleep(self.server.delay)
        if token in self.server.tokens:
            return self._reply(200, token=self.server.tokens[token])
        return self._reply(404)

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if "trust" in body:
            return self._entrust(body["trust"])
        if body["auth"]["identity"]["password"]["user"]["password"] != SERVICE_PASSWORD:
            return self._reply(401)
        if "OS-TRUST:trust" not in body["auth"].get("scope", ()):
            return self._reply(201, token=self.server.document(["service"], "service", "checkerq"))
        trust = self.server.trusts.get(body["auth"]["scope"]["OS-TRUST:trust"]["id"])
        if trust is None or trust["trustee_user_id"] != "checkerq":
            return self._reply(404, error={"message": "Could not find trust."})
        user, roles = trust["trustor_user_id"], [role["id"] for role in trust["roles"]]
        about = {"OS-TRUST:trust": {"trustor_user": {"id": user}}}
        token = self.server.issue(*roles, project=trust["project_id"], user=user, **about)
        return self._reply(201, token, token=self.server.tokens[token])

    def do_DELETE(self):
        trust_id = self.path.rpartition("/")[2]
        if not self._is_trustor(self.server.trusts[trust_id]):
            return self._reply(403)
        del self.server.trusts[trust_id]
        return self._reply(200)

    def _entrust(self, trust):
        if not self._is_trustor(trust) or "application_credential" in self._caller:
            return self._reply(403, error={"message": "This token may not make trusts."})
        self.server.trusts[trust_id := uuid.uuid4().hex] = trust
        return self._reply(201, trust={"id": trust_id, **trust})

    def _is_trustor(self, trust):
        return self._caller["user"]["id"] == trust["trustor_user_id"]

    @property
    def _caller(self):
        return self.server.tokens[self.headers["X-Auth-Token"]]

    def _reply(self, status, subject="service-token", **document):
        body = json.dumps(document).encode()
        self.send_response(self.server.failure or status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("X-Subject-Token", subject)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass
