"""Measures this checkout and another by turns, since a machine's speed drifts within minutes."""

import signal
from collections.abc import Callable, Coroutine, Mapping
from operator import truediv
from pathlib import Path
from statistics import median
from typing import Any, TypeVar

import click
import uvloop

from tools.bench.http import Failed
from tools.bench.site import ROOT, STORES, Site, temporary_site
from tools.processes.mongod import NoMongod

T = TypeVar("T")
Figures = Mapping[str, float]

store = click.option("--store", type=click.Choice(STORES), default="sqlite")


def options(command: Callable[..., None]) -> Callable[..., None]:
    against = click.option(
        "--against",
        metavar="CHECKOUT",
        type=click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path),
        help="Also measure this other checkout, whose dependencies must be installed.",
    )
    rounds = click.option("--turns", type=click.IntRange(1), default=3, help="For each checkout.")
    return store(against(rounds(command)))


def compare(
    measure: Callable[[Site], Coroutine[Any, Any, Figures]],
    store: str,
    against: Path | None,
    turns: int,
) -> None:
    """Print the median and the range of each figure. Every turn has a new server and store."""
    if against is not None and not (against / "checkerq").is_dir():
        raise click.ClickException(f"{against} is not a checkout of checkerq.")
    checkouts = {"this": ROOT} | ({"other": against} if against else {})
    found: dict[str, list[Figures]] = {name: [] for name in checkouts}
    for turn in range(turns):
        # The order alternates, so that a steady drift favours neither.
        for name in sorted(checkouts, reverse=turn % 2 == 1):
            with temporary_site(store, checkouts[name]) as site:
                found[name].append(run(measure(site)))
    for figure in found["this"][0]:
        # An older checkout may lack the feature that a figure is about.
        having = [name for name in checkouts if figure in found[name][0]]
        values = {name: [figures[figure] for figures in found[name]] for name in having}
        shown = [f"{n} {median(v):.4g} ({min(v):.4g} to {max(v):.4g})" for n, v in values.items()]
        if "other" in values and all(values["other"]):
            # Each turn is compared with its neighbour, which ran at about the same machine speed.
            ratios = map(truediv, values["this"], values["other"])
            shown.append(f"{median(ratios):.2f} times")
        click.echo(f"{figure}: {', '.join(shown)}")


def clean_up_on_sigterm() -> None:
    """Servers lead sessions of their own, so they would otherwise outlive the tool."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)


def run(work: Coroutine[Any, Any, T]) -> T:
    try:
        return uvloop.run(work)
    except (Failed, NoMongod, OSError) as error:
        raise click.ClickException(str(error)) from None
