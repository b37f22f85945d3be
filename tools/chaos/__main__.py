"""`tools/faults`."""

import signal
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import click
import msgspec
import uvloop

from tools.chaos import rules, summary
from tools.chaos.bugs import BUGS
from tools.chaos.run import Plan, Run
from tools.chaos.site import Site
from tools.processes.mongod import NoMongod


@click.command(context_settings={"show_default": True})
@click.option("--seed", type=int, default=1)
@click.option("--operations", type=click.IntRange(1), default=50_000, help="At least this many.")
@click.option("--faults", type=click.IntRange(0), default=9)
@click.option("--topology", type=click.Choice(["full", "small"]), default="full")
@click.option("--bug", "bugs", type=click.Choice(list(BUGS)), multiple=True, help="Plant a bug.")
@click.option("--mount/--no-mount", default=True, help="Use a tmpfs as the full disk, if allowed.")
@click.option("--max-seconds", type=click.FloatRange(1), default=900, help="Then the run fails.")
@click.option(
    "--keep",
    type=click.Path(file_okay=False, path_type=Path),
    help="Leave the history, logs and stores in a new folder under this one.",
)
def main(
    seed: int,
    operations: int,
    faults: int,
    topology: str,
    bugs: tuple[str, ...],
    mount: bool,
    max_seconds: float,
    keep: Path | None,
) -> None:
    """Start servers on loopback, break them under load, and check what their clients saw."""
    if sys.platform != "linux":
        raise click.UsageError("This tool needs Linux.")
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    full, began = topology == "full", time.monotonic()
    with ExitStack() as stack:
        if keep:
            keep.mkdir(parents=True, exist_ok=True)
            folder = Path(tempfile.mkdtemp(prefix="faults-", dir=keep)).resolve()
        else:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="faults-")))
        try:
            site = Site(stack, folder, full=full, mount=mount, bugs=bugs)
            run = Run(Plan(seed, operations, faults, 3 if full else 2, max_seconds), site)
            uvloop.run(run.perform())
        except NoMongod as error:
            raise click.ClickException(str(error)) from None
    broken = rules.check(run.history)
    click.echo(f"run           seed {seed}, {topology} topology, {time.monotonic() - began:.0f} s")
    click.echo("\n".join(summary.lines(run.history, run.totals, broken)))
    if keep:
        (folder / "history.json").write_bytes(msgspec.json.encode(run.history))
        click.echo(f"kept in       {folder}")
    sys.exit(1 if broken else 0)


if __name__ == "__main__":
    main(prog_name="tools/faults")
