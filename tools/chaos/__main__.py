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
from tools.chaos.faults import KINDS
from tools.chaos.run import CROWDS, QUEUES, Plan, Run
from tools.chaos.site import Site
from tools.processes.mongod import NoMongod


@click.command(context_settings={"show_default": True})
@click.option("--seed", type=int, default=1)
@click.option("--operations", type=click.IntRange(1), default=50_000, help="At least this many.")
@click.option("--faults", type=click.IntRange(0), default=len(KINDS))
@click.option("--fault-interval", type=click.FloatRange(0), default=4, help="Seconds, on average.")
@click.option("--fault", "kinds", type=click.Choice(KINDS), multiple=True, help="Only this kind.")
@click.option("--queue", "queues", type=click.Choice(QUEUES), multiple=True, help="Only this one.")
@click.option("--topology", type=click.Choice(["full", "small"]), default="full")
@click.option(
    "--crowd",
    type=click.Choice(list(CROWDS)),
    default="sqlite",
    help="The store that gets most of the calls, in the full topology.",
)
@click.option("--bug", "bugs", type=click.Choice(list(BUGS)), multiple=True, help="Plant a bug.")
@click.option("--mount/--no-mount", default=True, help="Use a tmpfs as the full disk, if allowed.")
@click.option("--max-seconds", type=click.FloatRange(1), default=900, help="Then the run fails.")
@click.option(
    "--keep",
    type=click.Path(file_okay=False, path_type=Path),
    help="Leave the history, logs and stores in a new folder under this one.",
)
@click.option(
    "--totals",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Add this run to the slices in this file, and show their sum.",
)
def main(
    seed: int,
    operations: int,
    faults: int,
    fault_interval: float,
    kinds: tuple[str, ...],
    queues: tuple[str, ...],
    topology: str,
    crowd: str,
    bugs: tuple[str, ...],
    mount: bool,
    max_seconds: float,
    keep: Path | None,
    totals: Path | None,
) -> None:
    """Start servers on loopback, break them under load, and check what their clients saw."""
    if sys.platform != "linux":
        raise click.UsageError("This tool needs Linux.")
    slices = _slices_in(totals, seed) if totals else []
    kinds, queues = kinds or KINDS, queues or QUEUES
    plan = Plan(seed, operations, faults, fault_interval, kinds, queues, crowd, max_seconds)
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
            run = Run(plan, site)
            uvloop.run(run.perform())
        except NoMongod as error:
            raise click.ClickException(str(error)) from None
    broken = rules.check(run.history)
    figures = summary.figures(seed, run.history, run.totals, broken)
    click.echo(f"run           seed {seed}, {topology} topology, {time.monotonic() - began:.0f} s")
    click.echo("\n".join(summary.lines([figures])))
    if totals:
        with totals.open("ab") as file:
            file.write(msgspec.json.encode(figures) + b"\n")
    if slices:
        slices.append(figures)
        click.echo(f"\nall slices    seeds {', '.join(str(each.seed) for each in slices)}")
        click.echo("\n".join(summary.lines(slices)))
    if keep:
        (folder / "history.json").write_bytes(msgspec.json.encode(run.history))
        click.echo(f"kept in       {folder}")
    sys.exit(1 if broken else 0)


def _slices_in(path: Path, seed: int) -> list[summary.Figures]:
    try:
        path.touch()
        slices = msgspec.json.Decoder(summary.Figures).decode_lines(path.read_bytes())
    except (OSError, msgspec.DecodeError) as error:
        raise click.UsageError(f"{path} cannot be used for the totals: {error}") from None
    if any(each.seed == seed for each in slices):
        raise click.UsageError(f"{path} already has a slice with seed {seed}. Use another --seed.")
    return slices


if __name__ == "__main__":
    main(prog_name="tools/faults")
