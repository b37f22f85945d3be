"""An import holds the interpreter lock and reads the disk, so no request may be the first."""

import asyncio
import sys

import httpx
import pytest
from aiosmtpd.handlers import Sink
from aiosmtpd.smtp import SMTP

from tests.support import calls, v2
from tests.support import lms as xq
from tests.support.calls import ok, refused
from tests.support.server import zaqar_headers

# The real command, which also says at /modules what it has imported since it started to serve.
PROGRAM = """
import json, sys
from checkerq.cli import main
from checkerq.cli.node import Node

start, serve, at_start = Node.process_startup, Node.__call__, set()

async def noting_start(self, *arguments):
    await start(self, *arguments)
    at_start.update(sys.modules)

async def reporting(self, scope, receive, send):
    if scope.get("path") != "/modules":
        return await serve(self, scope, receive, send)
    body = json.dumps(sorted(sys.modules.keys() - at_start)).encode()
    headers = [(b"content-type", b"application/json")]
    await send({"type": "http.response.start", "status": 200, "headers": headers})
    await send({"type": "http.response.body", "body": body})

Node.process_startup, Node.__call__ = noting_start, reporting
main()
"""


@pytest.fixture
async def mail_port():
    loop = asyncio.get_running_loop()
    async with await loop.create_server(
        lambda: SMTP(Sink(), hostname="localhost"), "127.0.0.1", 0
    ) as server:
        yield server.sockets[0].getsockname()[1]


async def test_requests_import_nothing(start_server, receiver, mail_port, new_database):
    smtp = {"HOST": "127.0.0.1", "PORT": mail_port, "SECURITY": "none", "SENDER": "a@b.invalid"}
    env = {"CHECKERQ_ADMIN_MODE": "true", **{f"CHECKERQ_SMTP_{k}": v for k, v in smtp.items()}}
    server = await asyncio.to_thread(start_server, command=(sys.executable, "-c", PROGRAM), env=env)
    async with httpx.AsyncClient(
        base_url=server.url, headers=zaqar_headers(), trust_env=False, timeout=60
    ) as api:
        ok(await api.put("/v2/pools/east", json={"uri": new_database(), "weight": 1}), 201)
        refused(await api.post(f"{calls.CHECKER_QUEUE}/submission", json={"type": 1}), 400)
        hook = f"http://localhost:{receiver.port}/"
        held = await calls.leased(api, "x" * 500_000, callback=hook, files={"a.py": "cGFzcw=="})
        ok(await calls.succeed(api, held), 204)
        await xq.submit(api, hook, xq.answer(), files={"a.py": b"pass"})
        assert await xq.put_result(api, await xq.pull(api)) == (0, "")
        await v2.subscribe(api, hook)
        await v2.subscribe(api, "mailto:ada@example.invalid?subject=é")
        await v2.post(api, 1)
        await receiver.has(3)
        while await v2.undelivered(api):
            await asyncio.sleep(0.05)
        document = ok(await api.get("/openapi.json"))
        paths = [path for path, methods in document["paths"].items() if "get" in methods]
        for path in [*paths, "/metrics", "/console", held["url"], held["files"][0]["url"]]:
            reply = await api.get(path.replace("{queue_name}", "jobs"))
            assert reply.status_code < 500, path
        assert ok(await api.get("/modules")) == []
