"""`checkerq catalogue`."""

import asyncio

import click

from checkerq.cli.local import configure, existing_store, opened, store_options
from checkerq.cli.output import say
from checkerq.storage import copy_catalogue, masked_uri


@click.group()
def catalogue() -> None:
    """The record of pools, flavors and where each queue is."""


@catalogue.command()
@click.argument("uri")
@store_options
def copy(uri: str, **flags: str | None) -> None:
    """Copy the catalogue to the store at URI, which takes its place.

    Drain the default pool first. Afterwards, restart each server with --store URI; until then
    it serves the queues that exist, and creates none.
    """

    async def run() -> int:
        async with opened(existing_store(configure(flags))) as old, opened(uri) as new:
            return await copy_catalogue(old, new, masked_uri(uri))

    say(f"Copied {asyncio.run(run())} entries. Restart each server with --store {masked_uri(uri)}")
