"""`checkerq check`."""

import asyncio
import os
import time
from pathlib import Path
from typing import Any

import click

from checkerq.cli.output import json_option, print_json, say, table
from checkerq.cli.preflight import check_store, checked_settings, serving_options
from checkerq.config import Config
from checkerq.errors import BadSetting, Error, Unavailable
from checkerq.storage import (
    DEFAULT_POOL,
    PoolSpec,
    Store,
    check_file,
    check_pool,
    masked_uri,
    missing_file,
)

Row = dict[str, Any]


@click.command()
@serving_options
@json_option
def check(auth: tuple[str, ...], as_json: bool, **flags: str | None) -> None:
    """Check the settings as `serve` would, reach every pool, and look for damage."""
    config = checked_settings(auth, flags)
    pools, warnings = asyncio.run(_examine(config))
    if as_json:
        print_json({"pools": pools, "warnings": warnings})
    else:
        say("The settings are valid.")
        table(pools, ["pool", "state", "uri"], as_json=False)
        for warning in warnings:
            say(f"Warning: {warning}")
    if failures := [f"Pool {row['pool']}: {row['error']}" for row in pools if "error" in row]:
        raise Error(" ".join(failures))


async def _examine(config: Config) -> tuple[list[Row], list[str]]:
    main: Row = {"pool": DEFAULT_POOL, "state": "ok", "uri": masked_uri(config.store_uri)}
    store = Store(config.store_uri, time.time)
    try:
        risks = await check_file(config.store_uri)
        if missing := missing_file(config.store_uri):
            _require_creatable(missing)
            return [main | {"state": "new"}], [f"{missing} is not there. `serve` will create it."]
        warnings = await check_store(config, store)
        warnings += [f"Pool {DEFAULT_POOL}: {risk}" for risk in risks.values()]
        specs = (await store.registry.topology()).pools
    except Unavailable as error:
        return [main | {"state": "failed", "error": error.for_operator}], []
    finally:
        await store.close()

    async def examine(name: str, spec: PoolSpec) -> Row:
        row = {"pool": name, "state": "ok", "uri": masked_uri(spec.uri)}
        try:
            risks = await check_pool(name, spec, time.time)
        except Error as error:
            return row | {"state": "failed", "error": error.for_operator}
        warnings.extend(f"Pool {name}: {risk}" for risk in risks.values())
        return row

    return [main, *await asyncio.gather(*(examine(n, specs[n]) for n in sorted(specs)))], warnings


def _require_creatable(path: Path) -> None:
    folder = next(parent for parent in path.parents if os.access(parent, os.F_OK))
    if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
        raise BadSetting(f"Cannot use {path}: {folder} is not a folder that this user may write.")
