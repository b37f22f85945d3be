"""For commands that talk to a running server."""

import functools
import os
import time
import uuid
from collections.abc import Callable, Iterator
from typing import Any
from urllib.parse import quote

import click
import msgspec

from checkerq.errors import BadSetting, Error, NotFound, Unavailable, quoted
from checkerq.storage import masked_uri

DEFAULT_URL = "http://127.0.0.1:8888"
_POLL_INTERVAL = 0.25
_OUTAGE_SECONDS = 30


class Remote:
    def __init__(self, url: str, key: str | None, project: str | None = None) -> None:
        # Imported late, because `checkerq serve` would carry it for nothing.
        import httpx

        if not url.startswith(("http://", "https://")):
            raise BadSetting(f"--url must be like {DEFAULT_URL}, not {quoted(masked_uri(url))}.")
        self._url = url.rstrip("/")
        headers = {"Client-ID": str(uuid.uuid4())}
        if key:
            headers["X-Auth-Token"] = key.strip()
        if project is not None:
            headers["X-Project-Id"] = project
        if not all(value.isprintable() for value in headers.values()):
            raise BadSetting("The key and the project must be printable text.")
        self._http = httpx.Client(
            headers={k.encode(): os.fsencode(v) for k, v in headers.items()}, timeout=120
        )
        self._failures = (httpx.HTTPError, httpx.InvalidURL)
        click.get_current_context().call_on_close(self._http.close)

    def call(self, method: str, path: str, body: object = None, **params: Any) -> Any:
        return self.fetch(method, path, Any, body, **params)

    def fetch(self, method: str, path: str, shape: Any, body: object = None, **params: Any) -> Any:
        """The reply, decoded as the type `shape`. For HEAD, whether the resource exists."""
        url, where = self._url + path, masked_uri(self._url)
        try:
            reply = self._http.request(method, url, json=body, params=params or None)
        except UnicodeEncodeError:
            raise BadSetting("Arguments must be UTF-8 text.") from None
        except self._failures as error:
            raise Unavailable(f"No answer from {where}: {error}. Check --url.") from None
        if method == "HEAD" and reply.status_code in (204, 404):
            return reply.is_success
        try:
            if reply.is_success:
                return msgspec.json.decode(reply.content, type=shape) if reply.content else None
            refusal = reply.json()
            description, code = str(refusal["description"]), refusal.get("code")
        except (ValueError, KeyError, TypeError):
            raise Error(
                f"{where} answered {reply.status_code}, and not as checkerq does."
            ) from None
        if code == "missing_header" and "X-Project-Id" not in self._http.headers:
            # Only an open server asks. Sent unasked, it would override an admin's own project.
            self._http.headers["X-Project-Id"] = "default"
            return self.fetch(method, path, shape, body, **params)
        if reply.status_code == 503:
            raise Unavailable(description)
        raise Error(description, code=code)

    def listing(self, path: str, name: str, **params: Any) -> list[Any]:
        """Every page of a listing whose marker is a name."""
        found: list[Any] = []
        while page := self.call("GET", path, **params)[name]:
            found += page
            params["marker"] = page[-1]["name"]
        return found

    def watch(self, path: str) -> Iterator[Any]:
        """The document at `path`, again and again. It outlasts a server's restart."""
        answered = time.monotonic()
        while True:
            try:
                yield self.call("GET", path)
                answered = time.monotonic()
            except Unavailable:
                if time.monotonic() - answered > _OUTAGE_SECONDS:
                    raise
            time.sleep(_POLL_INTERVAL)


def segment(name: str) -> str:
    # Dots too, or "." and ".." would be resolved away as parts of the path.
    return quote(name, safe="", errors="surrogateescape").replace(".", "%2E")


def queue_path(name: str) -> str:
    return f"/checker/v1/queue/{segment(name)}"


def require_queue(server: Remote, name: str) -> None:
    """The API reads an unknown queue as an empty one, which would hide a mistyped name."""
    if not name:
        raise BadSetting("The queue's name is empty.")
    path = f"/v2/queues/{segment(name)}"
    server.call("GET", path)  # A refusal of HEAD could not say why.
    if not server.call("HEAD", path):
        raise NotFound(f"There is no queue {quoted(name)}. Check --project.")


def server_options(command: Callable[..., None]) -> Callable[..., None]:
    url = click.option("--url", envvar="CHECKERQ_URL", default=DEFAULT_URL, help="Or CHECKERQ_URL.")
    key = click.option("--key", envvar="CHECKERQ_KEY", help="A key or token. Better: CHECKERQ_KEY.")
    return url(key(command))


def client_options(command: Callable[..., None]) -> Callable[..., None]:
    project = click.option("--project", envvar="CHECKERQ_PROJECT", help="Or CHECKERQ_PROJECT.")
    return server_options(project(command))


def with_server(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the options that find a server, and passes it as the first argument."""

    @client_options
    @functools.wraps(command)
    def connected(url: str, key: str | None, project: str | None, **arguments: Any) -> None:
        command(Remote(url, key, project), **arguments)

    return connected
