"""For commands that talk to a running server."""

import functools
import os
import time
import uuid
from collections.abc import Callable, Iterator
from typing import Any
from urllib.parse import quote

import click

from checkerq.errors import BadSetting, Error, Unavailable, quoted
from checkerq.storage.secrecy import masked_uri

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
        url, where = self._url + path, masked_uri(self._url)
        try:
            reply = self._http.request(method, url, json=body, params=params or None)
        except UnicodeEncodeError:
            raise BadSetting("Arguments must be UTF-8 text.") from None
        except self._failures as error:
            raise Unavailable(f"No answer from {where}: {error}. Check --url.") from None
        try:
            document = reply.json() if reply.content else None
            if reply.is_success:
                return document
            description = str(document["description"])  # type: ignore[index]
        except (ValueError, KeyError, TypeError):
            raise Error(
                f"{where} answered {reply.status_code}, and not as checkerq does."
            ) from None
        raise (Unavailable if reply.status_code == 503 else Error)(description)

    def listing(self, path: str, name: str, **params: Any) -> list[Any]:
        """Every page of a Zaqar listing."""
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


def server_options(command: Callable[..., None]) -> Callable[..., None]:
    url = click.option("--url", envvar="CHECKERQ_URL", default=DEFAULT_URL, help="Or CHECKERQ_URL.")
    key = click.option("--key", envvar="CHECKERQ_KEY", help="A key or token. Better: CHECKERQ_KEY.")
    return url(key(command))


def with_server(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the options that find a server, and passes it as the first argument."""

    @server_options
    @click.option("--project", envvar="CHECKERQ_PROJECT", help="Or CHECKERQ_PROJECT.")
    @functools.wraps(command)
    def connected(url: str, key: str | None, project: str | None, **arguments: Any) -> None:
        command(Remote(url, key, project), **arguments)

    return connected
