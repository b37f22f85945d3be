"""HTTP: finding routes in the home document, and trying again."""

import hashlib
import logging
import random
import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import IO, Any, TypeVar
from urllib.parse import quote

import httpx

from checkerq.client.errors import ClientError, Refused, Unreachable
from checkerq.client.records import File

log = logging.getLogger("checkerq.client")
T = TypeVar("T")

_HOME = "/checker/v1"
_TIMEOUT = 30.0
_FIRST_PAUSE, _LONGEST_PAUSE, _LONGEST_ASKED_PAUSE = 0.1, 5.0, 60.0
_PASSING = {408, 429, 500, 502, 503, 504}
_NEVER_BY_PROXY = ("all://127.0.0.1", "all://localhost", "all://[::1]")


class Connection:
    def __init__(self, url: str, key: str | None, project: str | None, retry_for: float) -> None:
        self._home = _home_of(url)
        # Messages name only this much, since a URL may hold a password.
        self._place = f"{self._home.scheme}://{self._home.netloc.decode()}"
        named = {"X-Auth-Token": key and key.strip(), "X-Project-Id": project}
        if not all(value.isprintable() for value in named.values() if value):
            raise ClientError("The key and the project must be printable text.")
        self._identity = {name.encode(): value.encode() for name, value in named.items() if value}
        self._retry_for = retry_for
        self._routes: dict[str, str] = {}
        self._http = httpx.Client(
            timeout=_TIMEOUT,
            # With a cap, long polls could keep a heartbeat waiting.
            limits=httpx.Limits(max_connections=None),
            mounts=dict.fromkeys(_NEVER_BY_PROXY),
        )

    def close(self) -> None:
        self._http.close()

    def call(self, method: str, rel: str, name: str = "", **request: Any) -> Any:
        """Only for a request that is safe to repeat."""
        return self.persist(lambda: self.once(method, rel, name, **request))

    def persist(self, attempt: Callable[[], T]) -> T:
        pause, give_up = _FIRST_PAUSE, None
        while True:
            try:
                answer = attempt()
            except Unreachable as error:
                if give_up is None:
                    give_up = time.monotonic() + self._retry_for
                    if self._retry_for:
                        log.warning("%s Trying again.", error)
                if (left := give_up - time.monotonic()) <= 0:
                    raise
                # At random, so that a fleet does not come back all at once.
                time.sleep(min(left, max(error.retry_after, pause * random.uniform(0.5, 1))))
                pause = min(2 * pause, _LONGEST_PAUSE)
            else:
                if give_up is not None:
                    log.info("%s answers again.", self._place)
                return answer

    def once(
        self, method: str, rel: str, name: str = "", *, wait: float = 0, **request: Any
    ) -> Any:
        """`name` fills the route's one variable, and `wait` makes it a long poll."""
        if wait:
            request["params"] = {**request.get("params", {}), "wait": round(wait, 3)}
            request["timeout"] = httpx.Timeout(_TIMEOUT, read=_TIMEOUT + wait)
        return self._send(method, self._url(rel, name), **request)

    def download(self, file: File, target: IO[bytes]) -> None:
        digest = hashlib.sha256()
        # The link is signed, so the key stays here.
        with self._network(), self._http.stream("GET", file.url) as reply:
            if not reply.is_success:
                reply.read()
                raise self._refusal(reply)
            for chunk in reply.iter_bytes():
                digest.update(chunk)
                target.write(chunk)
        if digest.hexdigest() != file.sha256:
            raise ClientError(f"The file {file.name!r} arrived damaged.")

    def _url(self, rel: str, name: str) -> httpx.URL:
        if not self._routes:
            home = self._send("GET", self._home)
            try:
                self._routes = {
                    relation: link.get("href") or link["href-template"].partition("{?")[0]
                    for relation, link in home["resources"].items()
                }
            except (AttributeError, KeyError, TypeError):
                raise ClientError(f"{self._place} has no checkerq home document.") from None
        if (template := self._routes.get(f"rel/{rel}")) is None:
            # The home document lists only what the caller may use.
            description = f"The server does not offer {rel!r} to this account. Check its role."
            raise Refused(403, {"code": "forbidden", "description": description})
        # Dots too, or "." and ".." would be resolved away as parts of the path.
        segment = quote(name, safe="", errors="surrogateescape").replace(".", "%2E")
        return self._home.join(re.sub(r"{\w+}", segment, template))

    def _send(
        self, method: str, url: httpx.URL, headers: Mapping[str, str] | None = None, **request: Any
    ) -> Any:
        sent = self._identity | {k.encode(): v.encode() for k, v in (headers or {}).items()}
        with self._network():
            reply = self._http.request(method, url, headers=sent, **request)
        if reply.is_success:
            with suppress(ValueError):
                return reply.json() if reply.content else None
        raise self._refusal(reply)

    def _refusal(self, reply: httpx.Response) -> ClientError:
        status, details = reply.status_code, None
        with suppress(ValueError):
            details = reply.json()
        if not (isinstance(details, dict) and isinstance(details.get("description"), str)):
            details = {"description": f"{self._place} answered {status}, and not as checkerq does."}
        if status not in _PASSING:
            return Refused(status, details)
        asked = reply.headers.get("Retry-After", "")
        pause = min(float(asked), _LONGEST_ASKED_PAUSE) if asked.isdecimal() else 0
        return Unreachable(details["description"], pause)

    @contextmanager
    def _network(self) -> Iterator[None]:
        if self._http.is_closed:
            raise ClientError("The client is closed.")
        try:
            yield
        except httpx.LocalProtocolError:
            raise ClientError("A key or the project is not fit for an HTTP header.") from None
        except httpx.RequestError as error:
            cause = str(error).rstrip(".") or type(error).__name__
            raise Unreachable(f"No answer from {self._place}: {cause}.") from None


def _home_of(url: str) -> httpx.URL:
    with suppress(httpx.InvalidURL, UnicodeError):
        home = httpx.URL(url.rstrip("/").removesuffix(_HOME) + _HOME)
        if home.scheme in ("http", "https") and home.host:
            return home
    raise ClientError("The server's URL must be like https://grade.example.org.")
