"""A real gateway process, and the peers that ReCodEx's protocol describes."""

import asyncio
import json
import re
from urllib.parse import parse_qsl

import httpx
import zmq
import zmq.asyncio
from websockets.asyncio.client import connect

from tests.support.server import NO_TLS, Server

LOGIN = ("recodex", "file secret")
SETTINGS = {
    "CHECKERQ_RECODEX_FILES_PASSWORD": LOGIN[1],
    "CHECKERQ_GRADING_RETRY_DELAY": 0,
    # A worker here is silent only in the tests that want it so.
    "CHECKERQ_RECODEX_LIVENESS": 1000,
    "CHECKERQ_RECODEX_PING_INTERVAL_MS": 100,
}
HANG = 30
_BINDS = ("--client-bind", "--worker-bind", "--http-bind")


class Gateway(Server):
    subcommand = "recodex"

    def __init__(self, store_uri, folder, env, addresses=("127.0.0.1:0",) * 3):
        binds = [part for pair in zip(_BINDS, addresses, strict=True) for part in pair]
        super().__init__(["--store", store_uri, *binds], folder, SETTINGS | env)
        self.clients, self.workers = re.findall(r"tcp://(\S+)", self.output)
        self.addresses = (self.clients, self.workers, self.address)

    def files(self, auth=LOGIN):
        return httpx.AsyncClient(
            base_url=self.url, auth=auth, trust_env=False, timeout=HANG, verify=NO_TLS
        )

    def monitor(self, path="/"):
        return connect(f"ws://{self.address}{path}", proxy=None, open_timeout=HANG)

    async def history(self, job_id):
        """All that the monitor says of a job, to its end."""
        async with asyncio.timeout(HANG), self.monitor() as socket:
            await socket.send(job_id)
            return [json.loads(text) async for text in socket]

    def _announced(self):
        found = re.search(r"http +(\S+) \(monitor", self.output)
        assert found or self.process.poll() is None, self.output
        return found


class Peer:
    def __init__(self, context, address):
        self.socket = context.socket(zmq.DEALER)
        self.socket.connect(f"tcp://{address}")

    async def send(self, *frames):
        await self.socket.send_multipart([f.encode() if isinstance(f, str) else f for f in frames])

    async def receive(self):
        async with asyncio.timeout(HANG):
            return [frame.decode() for frame in await self.socket.recv_multipart()]


class Api(Peer):
    """The side that submits jobs."""

    async def evaluate(self, job_id, *headers, urls=None):
        """The decision that follows the acknowledgement."""
        await self.send("eval", job_id, *headers, "", *(urls or urls_of(job_id)))
        assert await self.receive() == ["ack"]
        return await self.receive()

    async def submit(self, job_id, *headers, urls=None):
        assert await self.evaluate(job_id, *headers, urls=urls) == ["accept"]

    async def stats(self):
        await self.send("get-runtime-stats")
        reply = await self.receive()
        return dict(zip(reply[::2], map(int, reply[1::2]), strict=True))

    async def sees(self, name, value):
        async with asyncio.timeout(HANG):
            while (await self.stats())[name] != value:
                await asyncio.sleep(0.02)


class Worker(Peer):
    """It pings and answers `intro` by itself. The test says how its jobs go."""

    def __init__(self, context, address, name, hwgroup, headers):
        super().__init__(context, address)
        self._init = ["init", hwgroup, *headers, "", f"description={name}"]
        self.current_job, self.silent, self.intros = None, False, 0
        self.jobs, self._ponged = asyncio.Queue(), asyncio.Event()
        self.tasks = [asyncio.create_task(self._listen()), asyncio.create_task(self._ping())]

    async def introduce(self):
        await self.send(
            *self._init, *([f"current_job={self.current_job}"] * bool(self.current_job))
        )

    async def known(self):
        self._ponged.clear()
        await asyncio.wait_for(self._ponged.wait(), HANG)

    async def job(self):
        return await asyncio.wait_for(self.jobs.get(), HANG)

    async def progress(self, *frames):
        await self.send("progress", self.current_job, *frames)

    async def done(self, verdict="OK", message=""):
        job_id, self.current_job = self.current_job, None
        await self.send("done", job_id, verdict, message)

    async def _ping(self):
        while True:
            if not self.silent:
                await self.send("ping")
            await asyncio.sleep(0.05)

    async def _listen(self):
        while True:
            match [frame.decode() for frame in await self.socket.recv_multipart()]:
                case ["pong"]:
                    self._ponged.set()
                case ["intro"]:
                    self.intros += 1
                    await self.introduce()
                case ["eval", job_id, job_url, result_url]:
                    assert self.current_job is None, "a busy worker was given a job"
                    self.current_job = job_id
                    self.jobs.put_nowait([job_id, job_url, result_url])
                case other:
                    raise AssertionError(other)


class Site:
    """Starts gateways on one store, and the peers around them."""

    def __init__(self, store_uri, folder, receiver):
        self._store_uri, self._folder, self._receiver = store_uri, folder, receiver
        self._context, self._gateways, self._peers = zmq.asyncio.Context(), [], []

    async def start(self, *, addresses=("127.0.0.1:0",) * 3, **settings):
        env = {f"CHECKERQ_{name.upper()}": value for name, value in settings.items()}
        env["CHECKERQ_RECODEX_API_URL"] = f"{self._receiver.origin}/reports"
        self.gateway = await asyncio.to_thread(
            Gateway, self._store_uri, self._folder, env, addresses
        )
        self._gateways.append(self.gateway)
        self.api = Api(self._context, self.gateway.clients)
        self._peers.append(self.api)
        return self.gateway

    def peer(self, address):
        self._peers.append(Peer(self._context, address))
        return self._peers[-1]

    async def worker(self, name, hwgroup="common", *headers, current_job=None):
        worker = Worker(self._context, self.gateway.workers, name, hwgroup, headers)
        self._peers.append(worker)
        worker.current_job = current_job
        await worker.introduce()
        await worker.known()
        return worker

    async def reports(self, count):
        """The form that each route was sent, once that many routes have been."""
        seen, found = 0, {}
        while len(found) < count:
            received = await self._receiver.has(seen + 1)
            seen = len(received)
            found = {
                r.path.removeprefix("/reports/"): dict(parse_qsl(r.body.decode())) for r in received
            }
        return found

    async def close(self):
        tasks = [task for peer in self._peers for task in getattr(peer, "tasks", ())]
        for task in tasks:
            task.cancel()
        endings = await asyncio.gather(*tasks, return_exceptions=True)
        self._context.destroy(linger=0)
        for gateway in self._gateways:
            gateway.close()
        assert not [ending for ending in endings if isinstance(ending, Exception)]
        for gateway in self._gateways:
            assert "Traceback" not in gateway.output, gateway.output


def urls_of(job_id):
    return [f"http://127.0.0.1/archives/{job_id}.zip", f"http://127.0.0.1/results/{job_id}.zip"]


def commands(events):
    return [event["command"] for event in events]
