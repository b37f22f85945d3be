"""The HTTP connection to a server, which the client and the commands both use."""

import hashlib
import logging
import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import IO, Any, TypeVar
from urllib.parse import quote, urlencode, urljoin

import httpx

from checkerq import backoff
from checkerq.client import bodies, direct
from checkerq.client.errors import ClientError, Refused, Unreachable
from checkerq.client.network import Network
from checkerq.client.records import File
from checkerq.client.sources import Progress

log = logging.getLogger("checkerq.client")
T = TypeVar("T")

_HOME = "/checker/v1"
_TIMEOUT = 30.0
_LARGE_BYTES = 1 << 20
_SLOWEST_STORING = 500_000
"""Bytes a second, for a server that is storing many uploads at once."""
_FIRST_PAUSE, _LONGEST_PAUSE, _LONGEST_ASKED_PAUSE = 0.1, 5.0, 60.0
_RETRYABLE_STATUSES = {408, 429, 500, 502, 503, 504}
_PLAIN_PATH = re.compile(r"/[\w%/.~?=&-]*", re.ASCII)
_REFUSAL_FIELDS = ("title", "description", "code")
_REPLY_FIELDS = {
    "home": "resources",
    "submit": "enqueued",
    "submission": "enqueued",
    "submissions": "submissions",
    "regrade": "count",
    "marks": "marks",
    "progress": "events",
    "lease": "submissions",
    "heartbeat": "lost",
}
"""A field that tells each route's reply from a proxy's page. The other routes answer 204."""


class Connection:
    def __init__(self, url: str, key: str | None, project: str | None, retry_for: float) -> None:
        if (home := home_url(url)) is None:
            raise ClientError("The server's URL must be like https://grade.example.org.")
        self._home, self.base_url = str(home), str(home).removesuffix(_HOME)
        # Messages show only the scheme, host and port, because a URL may contain a password.
        self._origin = f"{home.scheme}://{home.netloc.decode()}"
        named = {"X-Auth-Token": key and key.strip(), "X-Project-Id": project}
        if not all(value.isprintable() for value in named.values() if value):
            raise ClientError("The key and the project must be printable text.")
        self._identity = {name: value for name, value in named.items() if value}
        self._retry_for = retry_for
        self._routes: dict[str, str] = {}
        network = Network(home)
        self._http = httpx.Client(timeout=_TIMEOUT, transport=network, trust_env=False)
        self._direct = network.direct
        self._direct_headers = {**self._http.headers, **self._identity, **bodies.JSON_HEADERS}

    def close(self) -> None:
        self._http.close()

    def call(self, method: str, rel: str, name: str = "", **request: Any) -> Any:
        """Send a request and retry it if necessary. The request must be safe to repeat."""
        return self.retry(lambda: self.once(method, rel, name, **request))

    def retry(self, attempt: Callable[[], T]) -> T:
        failures, give_up = 0, None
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
                failures += 1
                pause = backoff.pause(failures, _FIRST_PAUSE, _LONGEST_PAUSE)
                time.sleep(min(left, max(error.retry_after, pause)))
            else:
                if give_up is not None:
                    log.info("%s answers again.", self._origin)
                return answer

    def once(
        self, method: str, rel: str, name: str = "", *, wait: float = 0, **request: Any
    ) -> Any:
        """Send a request once. `name` fills the route's variable; `wait` makes it a long poll."""
        if wait:
            request["params"] = {**request.get("params", {}), "wait": round(wait, 3)}
            request["timeout"] = httpx.Timeout(_TIMEOUT, read=_TIMEOUT + wait)
        return self._json(method, self._url(rel, name), rel, **request)

    def send(
        self, method: str, url: str, headers: Mapping[str, str] | None = None, **request: Any
    ) -> httpx.Response:
        """Send a request once, with the key and the project, and return any reply."""
        sent = {k.encode(): v.encode() for k, v in {**self._identity, **(headers or {})}.items()}
        with self._network():
            return self._http.request(method, url, headers=sent, **request)

    def refusal(self, reply: httpx.Response) -> Refused:
        """Its `code` is empty if the reply came from something else, such as a proxy."""
        status, details = reply.status_code, _object_in(reply)
        if status >= 400 and all(isinstance(details.get(name), str) for name in _REFUSAL_FIELDS):
            return Refused(status, details)
        description = f"{self._origin} answered {status}, and not as checkerq does."
        if reply.has_redirect_location:
            with suppress(httpx.InvalidURL, ValueError):
                target = httpx.URL(self._home).join(reply.headers["Location"])
                description += f" It redirects to {target.scheme}://{target.netloc.decode()}."
        return Refused(status, {"description": description})

    def upload(self, method: str, rel: str, name: str, queue: str | None, **request: Any) -> Any:
        """As `call`, for a body that may have files. `queue` is None for a result."""
        body = request["content"]
        if not isinstance(body, bodies.Multipart) or body.file_bytes < _LARGE_BYTES:
            return self.call(method, rel, name, **request)
        # The server answers only when it has stored everything.
        timeout = httpx.Timeout(_TIMEOUT, read=_TIMEOUT + body.file_bytes / _SLOWEST_STORING)
        question = bodies.encode({"queue": queue, "files": body.sizes})

        def attempt() -> Any:
            url = self._url(rel, name)
            # A refusal that comes during an upload is often lost when the connection is reset.
            if self.offers("upload-check"):
                self.once("POST", "upload-check", **question)
            return self._json(method, url, rel, timeout=timeout, **request)

        return self.retry(attempt)

    def download(self, file: File, target: IO[bytes], progress: Progress | None = None) -> None:
        """Replace all that is in `target`."""
        digest = hashlib.sha256()
        target.seek(0)
        target.truncate()
        # The link is signed, so the key is not sent with it.
        with self._network(), self._http.stream("GET", file.url) as reply:
            if not reply.is_success:
                reply.read()
                raise self._failure(reply)
            for chunk in reply.iter_bytes():
                digest.update(chunk)
                target.write(chunk)
                if progress:
                    progress(target.tell(), file.size)
        if digest.hexdigest() != file.sha256:
            # A proxy may have answered with a page of its own.
            raise Unreachable(f"The file {file.name!r} arrived damaged.")

    def offers(self, rel: str) -> bool:
        """Whether the home document lists this relation."""
        if not self._routes:
            home = self._json("GET", self._home, "home")
            try:
                self._routes = {
                    relation: link.get("href") or link["href-template"].partition("{?")[0]
                    for relation, link in home["resources"].items()
                }
            except (AttributeError, KeyError, TypeError):
                raise Unreachable(f"{self._origin} has no checkerq home document.") from None
        return f"rel/{rel}" in self._routes

    def _url(self, rel: str, name: str) -> str:
        if not self.offers(rel):
            # The home document lists only what the caller may use.
            description = f"The server does not offer {rel!r} to this account. Check its role."
            raise Refused(403, {"code": "forbidden", "description": description})
        return urljoin(self._home, re.sub(r"{\w+}", segment(name), self._routes[f"rel/{rel}"]))

    def _json(self, method: str, url: str, rel: str, **request: Any) -> Any:
        reply = self._send_directly(method, url, request) or self.send(method, url, **request)
        field = _REPLY_FIELDS.get(rel)
        if reply.status_code == 204 and (field is None or rel == "lease"):
            return None
        if reply.is_success and field in (document := _object_in(reply)):
            return document
        raise self._failure(reply)

    def _send_directly(
        self, method: str, url: str, request: Mapping[str, Any]
    ) -> httpx.Response | None:
        """Return None if the request needs httpx, for example for a load balancer's cookie."""
        if not self._direct or self._http.cookies or request.get("headers") != bodies.JSON_HEADERS:
            return None
        path, body = url.removeprefix(self._origin), request["content"]
        if params := request.get("params"):
            path += f"?{urlencode(params)}"
        if len(body) > direct.MAX_BODY_BYTES or not _PLAIN_PATH.fullmatch(path):
            return None
        timeout = httpx.Timeout(request.get("timeout", _TIMEOUT))
        with self._network():
            return self._direct.send(method, path, self._direct_headers, body, timeout)

    def _failure(self, reply: httpx.Response) -> ClientError:
        refusal = self.refusal(reply)
        # A proxy's limit on size is the one refusal of a proxy that waiting does not change.
        if refusal.status == 413 or (refusal.code and refusal.status not in _RETRYABLE_STATUSES):
            return refusal
        # A rule of the assignment may ask for a wait of hours, which is for the caller to choose.
        if "retry_at" in refusal.details:
            return refusal
        asked = reply.headers.get("Retry-After", "")
        pause = min(float(asked), _LONGEST_ASKED_PAUSE) if asked.isdecimal() else 0
        return Unreachable(str(refusal), pause, refusal.code)

    @contextmanager
    def _network(self) -> Iterator[None]:
        if self._http.is_closed:
            raise ClientError("The client is closed.")
        try:
            yield
        except httpx.LocalProtocolError:
            raise ClientError("A key or the project is not fit for an HTTP header.") from None
        except (httpx.RequestError, httpx.InvalidURL) as error:
            cause = str(error).rstrip(".") or type(error).__name__
            raise Unreachable(f"No answer from {self._origin}: {cause}.") from None


def _object_in(reply: httpx.Response) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        if isinstance(document := reply.json(), dict):
            return document
    return {}


def home_url(url: str) -> httpx.URL | None:
    """The URL of the server's home document, or None if `url` cannot be a server's."""
    with suppress(httpx.InvalidURL, UnicodeError):
        home = httpx.URL(url.rstrip("/").removesuffix(_HOME) + _HOME)
        if home.scheme in ("http", "https") and home.host:
            return home
    return None


def segment(name: str) -> str:
    """Escape a name for use in a path. Dots are escaped too, because "." and ".." are special."""
    return quote(name, safe="", errors="surrogateescape").replace(".", "%2E")
