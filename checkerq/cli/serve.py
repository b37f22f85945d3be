"""`checkerq serve`."""

import asyncio
import logging
import os
import resource
import time
from contextlib import suppress
from pathlib import Path

import click

from checkerq import config as configuration
from checkerq.auth.loopback import is_loopback
from checkerq.config import Config
from checkerq.config.settings import split_address
from checkerq.errors import BadSetting, Unavailable
from checkerq.storage import open_store
from checkerq.transport.server import Server, listen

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
@click.option(
    "--data", metavar="DIR", help="The embedded store's folder.  [default: checkerq-data]"
)
@click.option("--store", metavar="URI", help="A store to use in place of the embedded one.")
@click.option("--workers", metavar="N", help="Server processes.  [default: 1]")
@click.option("--config", "file", metavar="FILE", envvar="CHECKERQ_CONFIG", help="A TOML file.")
def serve(file: str | None, **flags: str | None) -> None:
    """Run the server."""
    config = configuration.load(Path(file) if file else None, os.environ, flags)
    if not is_loopback(split_address(config.bind)[0]):
        raise BadSetting(
            f"bind is {config.bind}, but a server without authentication listens only on "
            "loopback, such as 127.0.0.1:8888."
        )
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    _allow_many_connections()
    listener = listen(config.bind)
    asyncio.run(_check_store(config))
    host, port = listener.getsockname()[:2]
    url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"

    def build() -> object:
        # Imported in the worker, so that the supervising process stays small.
        from checkerq.cli.node import Node

        return Node(config, time.time)

    def greet() -> None:
        click.echo(_GREETING.format(url=url, store=config.store_uri))

    Server(config, listener, build, greet).run()


async def _check_store(config: Config) -> None:
    """Migrate once, and report a bad store in one line rather than from every worker."""
    store = open_store(config.store_uri, time.time)
    try:
        await store.ping()
    except Unavailable as error:
        raise BadSetting(f"{config.store_uri}: {error}") from None
    finally:
        await store.close()


def _allow_many_connections() -> None:
    # Each parked long poll holds a socket, and the usual soft limit is 1024.
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 65_536 if hard == resource.RLIM_INFINITY else min(hard, 65_536)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
