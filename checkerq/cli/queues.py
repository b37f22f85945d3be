"""`checkerq queue`."""

from collections.abc import Iterator

import click

from checkerq.cli.output import say, show_progress
from checkerq.cli.remote import Remote, segment, with_server
from checkerq.errors import Error


@click.group()
def queue() -> None:
    """Look after queues."""


@queue.command()
@click.argument("name", metavar="QUEUE")
@click.argument("pool", required=False)
@click.option("--cancel", is_flag=True, help="Call off the queue's move instead.")
@with_server
def move(server: Remote, name: str, pool: str | None, cancel: bool) -> None:
    """Move a queue to POOL while clients keep working. The move outlives this command."""
    path = f"/admin/v1/queue/{segment(name)}/move"
    if cancel == (pool is not None):
        raise click.UsageError("Give either POOL or --cancel.")

    def steps() -> Iterator[tuple[int, int]]:
        total = 1
        for state in server.watch(path):
            if not state["moving"]:
                if state["pool"] != pool:
                    raise Error(f"{name} is still on {state['pool']}. {state['error']}")
                yield total, total
                return
            total = state["moving"]["total"] or 1
            yield state["moving"]["copied"], total

    if cancel:
        server.call("DELETE", path)
    else:
        server.call("POST", path, {"pool": pool})
        show_progress(f"Moving {name}", steps())
    say(f"{name} is on the pool {server.call('GET', path)['pool']}.")
