"""`checkerq recodex`."""

import logging
import socket
import time
from importlib.util import find_spec

import click
from msgspec.structs import replace

from checkerq.auth.loopback import is_loopback
from checkerq.auth.principal import check_project
from checkerq.cli.local import configure, store_options
from checkerq.cli.logs import start_logging
from checkerq.cli.preflight import prepare_store
from checkerq.cli.spool import check_spool
from checkerq.config import Config
from checkerq.core.names import check_queue_name
from checkerq.errors import BadSetting, Invalid
from checkerq.storage import masked_uri
from checkerq.transport.server.certificates import certificate_of
from checkerq.transport.server.master import Server, address_of, listen

log = logging.getLogger(__name__)

_BINDS = ("client_bind", "worker_bind", "http_bind")
_GREETING = """\
checkerq is standing in for ReCodEx's broker
  store    {store}
  queue    {settings.queue} in the project {settings.project}
  clients  tcp://{clients}
  workers  tcp://{workers}
  http     {scheme}://{http} (monitor and file server)
"""


@click.command()
@click.option("--client-bind", metavar="HOST:PORT", help="For the API.  [default: 127.0.0.1:9658]")
@click.option("--worker-bind", metavar="HOST:PORT", help="For workers.  [default: 127.0.0.1:9657]")
@click.option(
    "--http-bind", metavar="HOST:PORT", help="Monitor and files.  [default: 127.0.0.1:4567]"
)
@store_options
def recodex(**flags: str | None) -> None:
    """Stand in for ReCodEx's broker, monitor and file server."""
    if find_spec("zmq") is None:
        raise BadSetting("This command needs an extra: install checkerq[recodex].")
    config = configure({f"recodex.{k}" if k in _BINDS else k: v for k, v in flags.items()})
    try:
        check_project(config.recodex.project, "recodex.project")
        check_queue_name(config.recodex.queue)
    except Invalid as error:
        raise BadSetting(f"In [recodex]: {error}") from None
    certificate_of(config)
    check_spool(config)
    start_logging(config)
    clients, workers, http = (_listen(config, name) for name in _BINDS)
    prepare_store(config)
    if not config.recodex.api_url:
        log.warning("recodex.api_url is not set, so the API will not be told how jobs end.")
    if not all(is_loopback(listener.getsockname()[0]) for listener in (clients, workers)):
        log.warning("The broker protocol has no authentication: keep it on a private network.")
    greeting = _GREETING.format(
        store=masked_uri(config.store_uri),
        settings=config.recodex,
        clients=address_of(clients),
        workers=address_of(workers),
        scheme="https" if config.tls_certificate else "http",
        http=address_of(http),
    )

    def build() -> object:
        # Imported in the worker, so that the supervising process stays small.
        from checkerq.cli.node import Node

        return Node(config, time.time, (clients, workers))

    # There is one process, because it must know every worker to accept or reject a job.
    Server(replace(config, workers=1), http, build, lambda: click.echo(greeting)).run()


def _listen(config: Config, name: str) -> socket.socket:
    try:
        return listen(getattr(config.recodex, name))
    except BadSetting as error:
        raise BadSetting(str(error).replace("--bind", f"--{name.replace('_', '-')}")) from None
