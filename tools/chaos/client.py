"""One simulated client's connection. It records each call, and changes server after a failure."""

import asyncio
import random
import time
import uuid
from collections.abc import Sequence
from typing import Any

import msgspec

from tools.bench.http import Connection, Failed
from tools.chaos.history import Call, History, Outcome

_ANY_STATUS = (201, 204, *range(200, 600))
_PAUSE = 0.1


class _KeyedConnection(Connection):
    def set_key(self, key: str) -> None:
        usual = self._headers.partition("Idempotency-Key")[0]
        self._headers = f"{usual}Idempotency-Key: {key}\r\n" if key else usual


class Client:
    def __init__(
        self, history: History, urls: Sequence[str], project: str, name: str, seed: int
    ) -> None:
        self.project, self.name = project, f"{project}/{name}"
        self.random = random.Random(f"{seed}/{self.name}")
        self._history, self._urls = history, urls
        self._headers = {"X-Project-Id": project, "Client-ID": str(uuid.uuid4())}
        # Some clients time out early, so that their writes take effect after they have started
        # their next call.
        self._patience = self.random.choice((1.5, 6, 6))
        self._url, self._turn = "", self.random.randrange(100)
        self._connection: _KeyedConnection | None = None

    async def send(
        self, call: Call, method: str, path: str, body: object = None, key: str = ""
    ) -> Any:
        """Fills in and records `call`. Returns the reply's JSON, or {}."""
        connection = await self._connected()
        connection.set_key(key)
        data = b"" if body is None else msgspec.json.encode(body)
        call.actor, call.start = self.name, time.time()
        self._history.calls.append(call)
        document: Any = {}
        try:
            async with asyncio.timeout(self._patience):
                reply = await connection.call(method, path, data, _ANY_STATUS)
        except (Failed, TimeoutError) as error:
            if str(error).startswith("cannot connect"):
                call.outcome = Outcome.FAILED
        else:
            call.status = reply.status
            if reply.status < 500:
                call.outcome = Outcome.SUCCEEDED if reply.status < 300 else Outcome.FAILED
                document = reply.json() if reply.body else {}
        call.end = time.time()
        if not 0 < call.status < 500:
            self.close()
            await asyncio.sleep(_PAUSE)
        return document

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()
        self._connection = None

    async def _connected(self) -> _KeyedConnection:
        while not (urls := self._urls):
            await asyncio.sleep(_PAUSE)
        # Changing server occasionally brings load back to a server that has been restarted.
        if self._connection is None or self._url not in urls or self.random.random() < 0.005:
            self.close()
            self._turn += 1
            self._url = urls[self._turn % len(urls)]
            self._connection = _KeyedConnection(self._url, self._headers)
        return self._connection
