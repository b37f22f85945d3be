"""An LMS that submits through XQueue's protocol, and graders that pull or are pushed to."""

import asyncio
import json
import socket
import time
from collections.abc import Mapping
from contextlib import closing, suppress
from random import Random
from typing import Any
from urllib.parse import urlencode

from msgspec.structs import replace

from tools.chaos import content
from tools.chaos.client import Client, Encoded
from tools.chaos.history import ILL_BEHAVED, Call, Item, Kind, Outcome
from tools.chaos.sink import body_length
from tools.chaos.workload import WAIT, Shared, Submitting

_FORM = "application/x-www-form-urlencoded"
_PULL_SECONDS = 5
_PUSH_SECONDS = 5


class _Lms(Submitting):
    # These take 15 seconds to use up their attempts, so the shortest runs have none.
    first_ill, ill_every = 39, 40

    async def produce_one(self, client: Client, number: int) -> int:
        """XQueue has no idempotency key, so a submission is never retried."""
        await asyncio.sleep(client.random.uniform(0, 0.5))
        body, file, item = self.new_submission(client, number)
        header = {
            # A later answer with the same URL would replace this one.
            "lms_callback_url": f"{self.callback}/{self.queue}/{number}",
            "lms_key": item.mark,
            "queue_name": self.queue,
        }
        form = Encoded.multipart({"xqueue_header": json.dumps(header), "xqueue_body": body}, file)
        call = self.call(Kind.SUBMIT, item)
        _check(call, await self._send(client, call, "POST", "submit/", form), 400)
        return 0

    async def wait_for_grades(self, client: Client) -> None:
        """An LMS cannot read a submission, so only its callback says how it ended."""
        path = "/checker/v1/delivery?state=pending"
        reply: Any = {}
        while reply.get("deliveries") != []:
            await asyncio.sleep(WAIT)
            reply = await client.send(self.call(Kind.COUNT), "GET", path)

    async def _receive(self, client: Client, job: Mapping[str, str], token: str = "") -> Item:
        """Graders know a submission by no lasting id, so its mark is recorded as its id."""
        links = json.loads(job["xqueue_files"])
        item = content.item(job["xqueue_body"], token=token, file=None if links else "")
        item = replace(item, id=item.mark)
        for link in links.values():
            await self.download(client, item, link)
        return item

    async def _send(
        self, client: Client, call: Call, method: str, route: str, form: Encoded | None = None
    ) -> Any:
        while not client.has_cookie:
            login = _form(username=client.account, password=client.key)
            attempt = self.call(Kind.LOGIN)
            _check(attempt, await client.send(attempt, "POST", "/xqueue/login/", login), 401)
        return await client.send(call, method, f"/xqueue/{route}", form)


class Pulling(_Lms):
    queue = "pull"
    # A pull grader cannot choose its lease, and each lapse would otherwise take a minute.
    metadata = {"_lease_seconds": _PULL_SECONDS}  # noqa: RUF012

    async def consume(self, client: Client) -> None:
        while self.consuming:
            call = self.call(Kind.LEASE, seconds=_PULL_SECONDS)
            route = f"get_submission/?queue_name={self.queue}"
            reply = await self._send(client, call, "GET", route)
            if reply.get("return_code") != 0:
                await asyncio.sleep(0.5)
                continue
            job = json.loads(reply["content"])
            header = job["xqueue_header"]
            item = await self._receive(client, job, json.loads(header)["submission_key"])
            call.got = (item,)
            if ILL_BEHAVED not in item.mark or self.gives_in(item):
                await self._report(client, item, header)

    async def _report(self, client: Client, item: Item, header: str) -> None:
        result = content.text(item.token, client.random, self.large_share)
        form = _form(xqueue_header=header, xqueue_body=result)
        while True:
            call = self.call(Kind.RESULT, replace(item, result=content.abridged(result)))
            _check(call, await self._send(client, call, "POST", "put_result/", form), 409)
            if call.outcome is not Outcome.UNKNOWN:
                return


class Pushing(_Lms):
    queue = "push"
    consumers = 0

    def __init__(self, project: str, shared: Shared) -> None:
        super().__init__(project, shared)
        # This socket never listens. It keeps other programs off the port while the grader is down.
        self._reserved = socket.socket()
        self._reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        self._reserved.bind(("127.0.0.1", 0))
        self._port = self._reserved.getsockname()[1]
        self._server: asyncio.Server | None = None
        self._random = Random(project)

    @property
    def subscription(self) -> dict[str, object]:
        terms = {"concurrency": 4, "timeout": _PUSH_SECONDS}
        return {"endpoint": f"http://127.0.0.1:{self._port}/", "push": terms}

    async def drained(self, client: Client) -> bool:
        """Good submissions keep coming until the queue is empty.

        The server excuses repeated failures until it sees the grader work. So an ill-behaved
        submission that was left alone would take half an hour to end.
        """
        if await super().drained(client):
            return True
        number = next(n for n in self._numbers if n % self.ill_every != self.first_ill)
        with closing(self.shared.client(self, "producer", f"last-{number}")) as producer:
            await self.produce_one(producer, number)
        await asyncio.sleep(1)
        return False

    async def start_grader(self) -> None:
        self._server = await asyncio.start_server(
            self._answer, "127.0.0.1", self._port, reuse_port=True
        )

    def stop_grader(self) -> None:
        if self._server:
            self._server.close()

    def close(self) -> None:
        self.stop_grader()
        self._reserved.close()

    async def _answer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        endings = (OSError, asyncio.IncompleteReadError, asyncio.CancelledError)
        with closing(writer), suppress(*endings):
            length = body_length(await reader.readuntil(b"\r\n\r\n"))
            status, result = "200 OK", ""
            if length:  # A request without a job only asks whether the grader is up.
                status, result = await self._grade(json.loads(await reader.readexactly(length)))
            head = f"HTTP/1.1 {status}\r\nConnection: close\r\nContent-Length: {len(result)}"
            writer.write(f"{head}\r\n\r\n{result}".encode())

    async def _grade(self, job: Mapping[str, str]) -> tuple[str, str]:
        call = self.call(Kind.PUSH)
        call.start = time.time()
        with closing(self.shared.client(self, "consumer", "grader")) as client:
            item = await self._receive(client, job)
        call.got, call.end, call.outcome = (item,), time.time(), Outcome.SUCCEEDED
        self.shared.history.calls.append(call)
        if ILL_BEHAVED in item.mark and not self.gives_in(item):
            return "500 Crashed", ""
        result = content.text(f"pushed at {call.start}", self._random, self.large_share)
        call.sent = (replace(item, result=content.abridged(result)),)
        return "200 OK", result


def _form(**fields: str) -> Encoded:
    return Encoded(urlencode(fields).encode(), _FORM)


def _check(call: Call, reply: Any, status: int) -> None:
    """XQueue refuses with 200, so a refusal is recorded with the status that it stands for."""
    if reply.get("return_code"):
        call.outcome, call.status = Outcome.FAILED, status
