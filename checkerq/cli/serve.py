"""`checkerq serve`."""

import asyncio
import logging
import resource
import time
from contextlib import suppress
from importlib.metadata import entry_points
from importlib.util import find_spec

import click

from checkerq.auth.accounts import Accounts
from checkerq.auth.loopback import is_loopback
from checkerq.cli.greeting import greeting
from checkerq.cli.local import configure, opened, store_options
from checkerq.config import Config
from checkerq.config.forms import split_address
from checkerq.errors import BadSetting
from checkerq.storage.pooling.handover import require_serviceable
from checkerq.storage.pooling.topology import DEFAULT_POOL
from checkerq.transport.server import Server, check_tls, listen

log = logging.getLogger(__name__)


@click.command()
@click.option("--bind", metavar="HOST:PORT", help="Where to listen.  [default: 127.0.0.1:8888]")
@click.option("--workers", metavar="N", help="Server processes.  [default: 1]")
@click.option("--auth", metavar="MODE", multiple=True, help="accounts, keystone, both, or proxy.")
@store_options
def serve(auth: tuple[str, ...], **flags: str | None) -> None:
    """Run the server."""
    config = configure({**flags, "auth": ",".join(auth) or None})
    if not config.auth and not is_loopback(split_address(config.bind)[0]):
        raise BadSetting(
            f"bind is {config.bind}, but a server without authentication listens only on "
            "loopback. Make an admin with `checkerq account add NAME --project P --role admin`, "
            "then serve with `--auth accounts`."
        )
    if "keystone" in config.auth and find_spec("keystonemiddleware") is None:
        raise BadSetting("auth = keystone needs an extra: install checkerq[keystone].")
    check_tls(config)
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    _allow_many_connections()
    _check_plug_ins()
    listener = listen(config.bind)
    asyncio.run(_check_store(config))
    host, port = listener.getsockname()[:2]
    scheme = "https" if config.tls_certificate else "http"
    url = f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"

    def build() -> object:
        # Imported in the worker, so that the supervising process stays small.
        from checkerq.cli.node import Node

        return Node(config, time.time)

    def greet() -> None:
        click.echo(greeting(config, url))

    Server(config, listener, build, greet).run()


async def _check_store(config: Config) -> None:
    """Migrate once, and report a bad store in one line rather than from every worker."""
    async with opened(config.store_uri) as store:
        await require_serviceable(store.connections.home.link)
        for risk in (await store.connections.home.shortfalls()).values():
            log.warning("Pool %s: %s", DEFAULT_POOL, risk)
        if "accounts" in config.auth and not await Accounts(store.catalogue, time.time).page("", 1):
            log.warning("There is no account yet. Make one with `checkerq account add`.")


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
