"""What the commands that talk to a running server share."""

import functools
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import click
import msgspec

from checkerq.client import Client, ClientError
from checkerq.client.connection import Connection, home_url
from checkerq.client.connection import segment as segment
from checkerq.core.names import check_queue_name
from checkerq.errors import BadSetting, Error, NotFound, Unavailable, quoted

DEFAULT_URL = "http://127.0.0.1:8888"
_TIMEOUT = 120
_POLL_INTERVAL = 0.25
_OUTAGE_SECONDS = 30


class _GatewayError(Unavailable):
    """A proxy says that it cannot reach the server. So the URL is probably right."""


class Remote:
    """Calls a server's routes by their paths. Unlike `Client`, it retries only when asked to."""

    def __init__(self, url: str, key: str | None, project: str | None = None) -> None:
        if home_url(url) is None:
            # This is imported here, because it would slow down the start of every command.
            from checkerq.storage import masked_uri

            raise BadSetting(f"--url must be like {DEFAULT_URL}, not {quoted(masked_uri(url))}.")
        with _client_errors_as(BadSetting):
            self._connection = Connection(url, key, project, retry_for=0)
        click.get_current_context().call_on_close(self._connection.close)
        self.project, self._has_answered = project, False
        self._headers = {"Client-ID": str(uuid.uuid4())}
        if project is not None:
            # Even an empty project is sent, so that it is not taken for the default one.
            self._headers["X-Project-Id"] = project

    def call(
        self, method: str, path: str, body: object = None, shape: Any = Any, **params: Any
    ) -> Any:
        """Return the reply, decoded as the type `shape`."""
        url = self._connection.base_url + path
        try:
            reply = self._connection.send(
                method, url, self._headers, json=body, params=params or None, timeout=_TIMEOUT
            )
        except UnicodeEncodeError:
            raise BadSetting("Arguments must be UTF-8 text.") from None
        except ClientError as error:
            raise Unavailable(f"{error} Check --url.") from None
        if reply.is_success and shape is bytes:
            return reply.content
        if reply.is_success:
            with suppress(ValueError):
                empty = not reply.content and shape is Any
                answer = None if empty else msgspec.json.decode(reply.content, type=shape)
                self._has_answered = True
                return answer
        refusal = self._connection.refusal(reply)
        if refusal.code == "missing_header" and "X-Project-Id" not in self._headers:
            # Only an open server asks for this. Elsewhere it would override an admin's project.
            self._headers["X-Project-Id"] = "default"
            return self.call(method, path, body, shape, **params)
        if not refusal.code:
            kind = _GatewayError if refusal.status >= 500 else Unavailable
            raise kind(f"{refusal} Check --url, and any proxy.")
        if refusal.status in (429, 500, 503):
            self._has_answered = True
            raise Unavailable(str(refusal))
        raise Error(str(refusal), code=refusal.code)

    def listing(self, path: str, name: str, **params: Any) -> list[Any]:
        """Return the items from every page of a listing that uses names as its markers."""
        found: list[Any] = []
        while page := self.call("GET", path, **params)[name]:
            found += page
            params["marker"] = page[-1]["name"]
        return found

    def call_with_retries(
        self, method: str, path: str, body: object = None, shape: Any = Any
    ) -> Any:
        """As `call`, but keep trying while the server restarts. It must be safe to repeat."""
        give_up = time.monotonic() + _OUTAGE_SECONDS
        while True:
            try:
                return self.call(method, path, body, shape)
            except Unavailable as error:
                url_is_right = self._has_answered or isinstance(error, _GatewayError)
                if not url_is_right or time.monotonic() > give_up:
                    raise
            time.sleep(_POLL_INTERVAL)

    def watch(self, path: str, shape: Any = Any) -> Iterator[Any]:
        """Fetch the document at `path` repeatedly."""
        while True:
            yield self.call_with_retries("GET", path, shape=shape)
            time.sleep(_POLL_INTERVAL)


@contextmanager
def connected(url: str, key: str | None, project: str | None, retry_for: float) -> Iterator[Client]:
    with _client_errors_as(BadSetting):
        client = Client(url, key=key, project=project, retry_for=retry_for)
    with _client_errors_as(Error), client:
        yield client


@contextmanager
def _client_errors_as(kind: type[Error]) -> Iterator[None]:
    try:
        yield
    except ClientError as error:
        raise kind(str(error)) from None


def queue_path(name: str) -> str:
    """Commands use the Checker routes, which still work if a proxy decodes a name's slashes."""
    if not name:
        raise BadSetting("The queue's name is empty.")
    # Through such a proxy, a name that ends in /submission would reach another queue's route.
    return f"/checker/v1/queue/{segment(check_queue_name(name))}"


def require_queue(server: Remote, name: str) -> None:
    """The API reads an unknown queue as an empty one, which would hide a mistyped name."""
    found = server.call("GET", queue_path(name), detailed=True)
    # If no queue has this name and it ends in /marks, the reply may be another queue's marks.
    if "settings" not in found or found.get("exists") is False:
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
    def run(url: str, key: str | None, project: str | None, **arguments: Any) -> None:
        command(Remote(url, key, project), **arguments)

    return run
