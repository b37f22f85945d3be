"""`checkerq serve`."""

import asyncio
import logging
import resource
import time
from contextlib import suppress
from importlib.metadata import entry_points

import click

from checkerq.auth.loopback import is_loopback
from checkerq.cli.local import configure, opened, store_options
from checkerq.config import Config
from checkerq.config.settings import split_address
from checkerq.errors import BadSetting
from checkerq.storage.pooling.handover import require_serviceable
from checkerq.storage.pooling.topology import DEFAULT_POOL
from checkerq.storage.secrecy import masked_uri
from checkerq.transport.server import Server, listen

log = logging.getLogger(__name__)

_GREETING = """\
checkerq is serving {url}
  store   {store}
  access  open: no authentication, this machine only

Submit some work, then lease it as a checker would:
  curl {url}/checker/v1/queue/demo/submission \\
    -H 'Content-Type: application/json' -d '{{"type": "demo", "payload": "2 + 2"}}'
  curl -X POST {url}/checker/v1/queue/demo/lease

Every route is listed at {url}/checker/v1 and {url}/v1.1
"""


@click.command()
@click.option("--bind", metavar="HOST:PORT", help="Where to listen.  [default: 127.0.0.1:8888]")
@click.option("--workers", metavar="N", help="Server processes.  [default: 1]")
@store_options
def serve(**flags: str | None) -> None:
    """Run the server."""
    config = configure(flags)
    if not is_loopback(split_address(config.bind)[0]):
        raise BadSetting(
            f"bind is {config.bind}, but a server without authentication listens only on "
            "loopback, such as 127.0.0.1:8888."
        )
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    _allow_many_connections()
    _check_plug_ins()
    listener = listen(config.bind)
    asyncio.run(_check_store(config))
    host, port = listener.getsockname()[:2]
    url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"

    def build() -> object:
        # Imported in the worker, so that the supervising process stays small.
        from checkerq.cli.node import Node

        return Node(config, time.time)

    def greet() -> None:
        click.echo(_GREETING.format(url=url, store=masked_uri(config.store_uri)))

    Server(config, listener, build, greet).run()


async def _check_store(config: Config) -> None:
    """Migrate once, and report a bad store in one line rather than from every worker."""
    async with opened(config.store_uri) as store:
        await require_serviceable(store.connections.home.link)
        for risk in (await store.connections.home.shortfalls()).values():
            log.warning("Pool %s: %s", DEFAULT_POOL, risk)


def _check_plug_ins() -> None:
    # Only if there are any: loading them makes the supervising process larger for good.
    if {point.name for point in entry_points(group="checkerq.problem_types")} - {"coderesponse"}:
        from checkerq.grading.problem_types import ProblemTypes

        ProblemTypes()


def _allow_many_connections() -> None:
    # Each parked long poll holds a socket, and the usual soft limit is 1024.
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 65_536 if hard == resource.RLIM_INFINITY else min(hard, 65_536)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
