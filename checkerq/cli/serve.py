"""`checkerq serve`."""

import resource
import time
from contextlib import suppress

import click

from checkerq.cli.greeting import greeting
from checkerq.cli.local import configure
from checkerq.cli.logs import start_logging
from checkerq.cli.preflight import check_settings, prepare_store, serving_options
from checkerq.transport.server.master import Server, address_of, listen


@click.command()
@serving_options
@click.option("--log-format", metavar="FORMAT", help="text or json.  [default: text]")
def serve(auth: tuple[str, ...], **flags: str | None) -> None:
    """Run the server."""
    config = configure({**flags, "auth": ",".join(auth) or None})
    check_settings(config)
    start_logging(config)
    _allow_many_connections()
    listener = listen(config.bind)
    prepare_store(config)
    url = f"{'https' if config.tls_certificate else 'http'}://{address_of(listener)}"

    def build() -> object:
        # Imported in the worker, so that the supervising process stays small.
        from checkerq.cli.node import Node

        return Node(config, time.time)

    def greet() -> None:
        click.echo(greeting(config, url))

    Server(config, listener, build, greet).run()


def _allow_many_connections() -> None:
    # Each parked long poll holds a socket, and the usual soft limit is 1024.
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 65_536 if hard == resource.RLIM_INFINITY else min(hard, 65_536)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
