"""`checkerq serve`."""

import resource
import time
from contextlib import suppress

import click

from checkerq.cli.logs import start_logging
from checkerq.cli.preflight import checked_settings, prepare_store, serving_options
from checkerq.config import Config
from checkerq.storage import masked_uri
from checkerq.transport.server.master import Server, address_of, listen

_GREETING = """\
checkerq is serving {address}
  store   {store}
  access  {access}

Submit some work, then lease it as a checker would:
  {curl} {url}/checker/v1/queue/demo/submission \\
    -H 'Content-Type: application/json' -d '{{"type": "demo", "payload": "2 + 2"}}'
  {curl} -X POST {url}/checker/v1/queue/demo/lease

Every route is listed at {url}/checker/v1 and {url}/v2
"""


@click.command()
@serving_options
@click.option("--log-format", metavar="FORMAT", help="text or json.  [default: text]")
def serve(auth: tuple[str, ...], **flags: str | None) -> None:
    """Run the server."""
    config = checked_settings(auth, flags)
    start_logging(config)
    _allow_many_connections()
    listener = listen(config.bind)
    prepare_store(config)
    url = f"{'https' if config.tls_certificate else 'http'}://{address_of(listener)}"

    def build() -> object:
        # This is imported in the worker, so that the supervising process stays small.
        from checkerq.cli.node import Node

        return Node(config, time.time)

    Server(config, listener, build, lambda: click.echo(_greeting(config, url))).run()


def _greeting(config: Config, address: str) -> str:
    takes_keys = config.auth and "proxy" not in config.auth
    return _GREETING.format(
        address=address,
        url=config.public_url.rstrip("/") or address,
        store=masked_uri(config.store_uri),
        access=" and ".join(config.auth) or "open: no authentication, this machine only",
        curl='curl -H "X-Auth-Token: $CHECKERQ_KEY"' if takes_keys else "curl",
    )


def _allow_many_connections() -> None:
    # Each waiting long poll holds a socket, and the usual soft limit is only 1024.
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 65_536 if hard == resource.RLIM_INFINITY else min(hard, 65_536)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
