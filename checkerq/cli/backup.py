"""`checkerq backup`."""

import asyncio
import os
from pathlib import Path

import click

from checkerq.cli.local import configure, opened, store_options
from checkerq.cli.output import say, warn
from checkerq.errors import BadSetting
from checkerq.storage import back_up, file_of, masked_uri


@click.command()
@click.argument("target", metavar="DEST", type=click.Path(path_type=Path, readable=False))
@click.option("--force", is_flag=True, help="Replace DEST if it exists.")
@store_options
def backup(target: Path, force: bool, **flags: str | None) -> None:
    """Copy the embedded store to the file DEST. The server may keep running."""
    uri = configure(flags).store_uri
    if (source := file_of(uri)) is None:
        raise BadSetting(
            f"backup copies only the embedded store, and this one is {masked_uri(uri)}. "
            "Use that database's own tools: for MongoDB, `mongodump --oplog` or a snapshot."
        )
    if not os.access(source, os.R_OK):
        raise BadSetting(f"There is no store at {source} that this user may read. Check --data.")
    current = back_up(source, target, overwrite=force)
    say(f"Copied {source} to {target} ({target.stat().st_size:,} bytes).")
    if not current:
        # Opening the store would migrate it, while an older server may still be using it.
        warn("The store has an older format. Queues on other pools, if any, are not in the copy.")
        return
    for name, count in asyncio.run(_queues_elsewhere(uri)).items():
        warn(f"The pool {name} holds {count} of the queues. Their messages are not in the copy.")


async def _queues_elsewhere(uri: str) -> dict[str, int]:
    async with opened(uri) as store:
        names = sorted((await store.registry.topology()).pools)
        counts = {name: (await store.registry.occupancy(name)).queues for name in names}
    return {name: count for name, count in counts.items() if count}
