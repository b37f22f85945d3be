"""One simulated client's connection. It records each call, and changes server after a failure."""

import asyncio
import random
import re
import time
import uuid
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import msgspec

from tools.bench.http import Connection, Failed
from tools.chaos.content import FILE_NAME
from tools.chaos.history import Call, History, Kind, Outcome

_ANY_STATUS = (201, 204, *range(200, 600))
_PAUSE = 0.1
_COOKIE = re.compile(rb"(?i)\r\nset-cookie: *([^;\r]+)")


class Encoded(NamedTuple):
    data: bytes
    media: str = "application/json"

    @classmethod
    def multipart(cls, fields: Mapping[str, str], file: bytes) -> Self:
        parts = {f'name="{name}"': value.encode() for name, value in fields.items()}
        if file:
            parts[f'name="{FILE_NAME}"; filename="{FILE_NAME}"'] = file
        boundary = uuid.uuid4().hex
        data = b"".join(
            f"--{boundary}\r\nContent-Disposition: form-data; {names}\r\n\r\n".encode()
            + value
            + b"\r\n"
            for names, value in parts.items()
        )
        media = f"multipart/form-data; boundary={boundary}"
        return cls(data + f"--{boundary}--\r\n".encode(), media)


class _Connection(Connection):
    def set_headers(self, headers: Mapping[str, str]) -> None:
        lines = {"Host": self._host, **headers}.items()
        self._headers = "".join(f"{name}: {value}\r\n" for name, value in lines if value)


class Client:
    def __init__(
        self, history: History, urls: Sequence[str], account: str, key: str, name: str, seed: int
    ) -> None:
        self.account, self.key = account, key
        self.project, self.name = account.partition(".")[0], f"{account}/{name}"
        self.random = random.Random(f"{seed}/{self.name}")
        self._history, self._urls, self._cookie = history, urls, ""
        # The account decides the project. This header, which may name another, must be ignored.
        self._headers = {"X-Project-Id": "project-0", "Client-ID": str(uuid.uuid4())}
        # Some clients time out early, so that their writes take effect after they have started
        # their next call.
        self._patience = self.random.choice((1.5, 6, 6))
        self._url, self._turn = "", self.random.randrange(100)
        self._connection: _Connection | None = None

    @property
    def has_cookie(self) -> bool:
        return bool(self._cookie)

    async def send(
        self, call: Call, method: str, path: str, body: object = None, key: str = ""
    ) -> Any:
        """Fills in and records `call`. Returns the reply's JSON or a download's bytes, or {}."""
        connection = await self._connected()
        xqueue = path.startswith("/xqueue/")
        login = {"Cookie": self._cookie} if xqueue else {"Authorization": f"Bearer {self.key}"}
        connection.set_headers({**self._headers, **login, "Idempotency-Key": key})
        if not isinstance(body, Encoded):
            body = Encoded(b"" if body is None else msgspec.json.encode(body))
        call.actor, call.start = self.name, time.time()
        self._history.calls.append(call)
        document: Any = {}
        try:
            async with asyncio.timeout(self._patience):
                reply = await connection.call(method, path, body.data, _ANY_STATUS, body.media)
        except (Failed, TimeoutError) as error:
            if str(error).startswith("cannot connect"):
                call.outcome = Outcome.FAILED
        else:
            call.status = reply.status
            if reply.status < 500:
                call.outcome = Outcome.SUCCEEDED if reply.status < 300 else Outcome.FAILED
                if call.kind is Kind.DOWNLOAD:
                    document = reply.body
                elif reply.body and reply.status != 302:
                    document = reply.json()
            if xqueue and ((cookie := _COOKIE.search(reply.head)) or reply.status == 302):
                self._cookie = cookie[1].decode() if cookie else ""
        call.end = time.time()
        if not 0 < call.status < 500:
            self.close()
            await asyncio.sleep(_PAUSE)
        return document

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()
        self._connection = None

    async def _connected(self) -> _Connection:
        while not (urls := self._urls):
            await asyncio.sleep(_PAUSE)
        # Changing server occasionally brings load back to a server that has been restarted.
        if self._connection is None or self._url not in urls or self.random.random() < 0.005:
            self.close()
            self._turn += 1
            self._url = urls[self._turn % len(urls)]
            self._connection = _Connection(self._url, {})
        return self._connection
