"""What the commands that work directly on a store share."""

import getpass
import os
import time
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any, TypeVar

import click

from checkerq import config
from checkerq.errors import BadSetting, Unavailable
from checkerq.storage import Store, masked_uri

F = TypeVar("F", bound=Callable[..., Any])


def store_options(command: F) -> F:
    for option in (
        click.option("--config", metavar="FILE", envvar="CHECKERQ_CONFIG", help="A TOML file."),
        click.option("--store", metavar="URI", help="A store to use in place of the embedded one."),
        click.option("--data", metavar="DIR", help="The embedded store.  [default: checkerq-data]"),
    ):
        command = option(command)
    return command


def configure(flags: Mapping[str, Any]) -> config.Config:
    path = Path(flags["config"]) if flags.get("config") else None
    return config.load(path, os.environ, {k: v for k, v in flags.items() if k != "config"})


def existing_store(settings: config.Config) -> str:
    """The store's URI. A mistyped folder must not be taken for a new, empty store."""
    if not settings.store and not settings.data_file.exists():
        raise BadSetting(f"There is no store in {settings.data_file.parent}. Check --data.")
    return settings.store_uri


def local_actor() -> str:
    """Who the audit trail names for a change that no server has seen."""
    try:
        return f"local:{getpass.getuser()}"
    except (KeyError, OSError):
        return f"local:{os.getuid()}"


@asynccontextmanager
async def opened(uri: str) -> AsyncIterator[Store]:
    store = Store(uri, time.time)
    try:
        try:
            await store.ping()
        except Unavailable as error:
            raise BadSetting(f"{masked_uri(uri)}: {error.for_operator}") from None
        yield store
    finally:
        await store.close()
