"""The checks that must pass before a server starts. `serve` and `check` share them."""

import asyncio
import logging
import time
from importlib.metadata import entry_points
from importlib.util import find_spec

import click

from checkerq.auth.accounts import Accounts
from checkerq.auth.loopback import is_loopback
from checkerq.cli.local import F, configure, opened, store_options
from checkerq.cli.spool import check_spool, spool_warnings
from checkerq.cli.tenancy import tenancy_warnings
from checkerq.config import Config
from checkerq.config.forms import split_address
from checkerq.core import upgrade
from checkerq.errors import BadSetting
from checkerq.storage import DEFAULT_POOL, Store, check_default_pool
from checkerq.transport.server.certificates import certificate_of

log = logging.getLogger(__name__)


def serving_options(command: F) -> F:
    for option in (
        store_options,
        click.option(
            "--auth", metavar="MODE", multiple=True, help="accounts, keystone, both, or proxy."
        ),
        click.option("--workers", metavar="N", help="Server processes.  [default: 1]"),
        click.option(
            "--bind", metavar="HOST:PORT", help="Where to listen.  [default: 127.0.0.1:8888]"
        ),
    ):
        command = option(command)
    return command


def checked_settings(auth: tuple[str, ...], flags: dict[str, str | None]) -> Config:
    config = configure({**flags, "auth": ",".join(auth) or None})
    if not config.auth and not is_loopback(split_address(config.bind)[0]):
        raise BadSetting(
            f"bind is {config.bind}, but a server without authentication listens only on "
            "loopback. Make an admin with `checkerq account add NAME --project P --role admin`, "
            "then serve with `--auth accounts`."
        )
    if "keystone" in config.auth and find_spec("keystonemiddleware") is None:
        raise BadSetting("auth = keystone needs an extra: install checkerq[keystone].")
    certificate_of(config)
    check_spool(config)
    # Plug-ins are loaded only if there are any, because the supervising process keeps the memory.
    if {point.name for point in entry_points(group="checkerq.problem_types")} - {"coderesponse"}:
        from checkerq.grading.problem_types import ProblemTypes

        ProblemTypes()
    return config


async def check_store(config: Config, store: Store) -> list[str]:
    """Raise an error if a server cannot use the store. Otherwise, return any warnings."""
    risks = await check_default_pool(store)
    warnings = [f"Pool {DEFAULT_POOL}: {risk}" for risk in risks.values()]
    if upgrading := await upgrade.describe(store):
        warnings.append(upgrading)
    if "accounts" in config.auth and not await Accounts(store.catalogue, time.time).page("", 1):
        warnings.append("There is no account yet. Make one with `checkerq account add`.")
    return warnings + await tenancy_warnings(config, store) + spool_warnings(config)


def prepare_store(config: Config) -> None:
    """Migrate once, and report a bad store in one line rather than from every worker."""

    async def prepare() -> None:
        async with opened(config.store_uri) as store:
            for warning in await check_store(config, store):
                log.warning("%s", warning)

    asyncio.run(prepare())
