"""`tools/measure`. Where a command takes a URL, use a store that you can throw away."""

import asyncio
import tempfile
import uuid
from pathlib import Path
from typing import Any

import click

from tools.bench import (
    backlog,
    comparing,
    cycles,
    large_file,
    load,
    marks,
    move_pause,
    polls,
    worker,
)
from tools.bench.backlog import SMALL, Timed
from tools.bench.http import Failed, Lms
from tools.bench.neighbours import report, runner
from tools.bench.site import Site
from tools.bench.usage import Processes

POSITIVE = click.IntRange(1)
_pid = click.option("--pid", type=int, required=True, help="The server's process id.")


@click.group(context_settings={"show_default": True})
def main() -> None:
    """Measure checkerq servers at scale."""


@main.command("backlog")
@click.argument("small_url")
@click.argument("large_url")
@_pid
@click.option("--messages", type=POSITIVE, default=1_000_000)
@click.option("--queues", type=POSITIVE, default=10_000)
@click.option("--unrunnable", type=POSITIVE, default=100_000)
@click.option("--batch", type=POSITIVE, default=20, help="Messages in each post that fills.")
@click.option("--rounds", type=POSITIVE, default=500)
def backlog_command(small_url: str, large_url: str, pid: int, rounds: int, **sizes: int) -> None:
    """Fill the server at LARGE_URL, and time single calls on it and on a near-empty one."""

    async def case(title: str, queues: int, each: int, *, unrunnable: bool = False) -> None:
        names = [f"backlog-{uuid.uuid4().hex}" for _ in range(queues)]
        if unrunnable:
            await backlog.fill_unrunnable(small_url, names[0], SMALL)
            await backlog.fill_unrunnable(large_url, names[0], each)
        else:
            await backlog.fill(small_url, names[:1], SMALL, 20)
            await backlog.fill(large_url, names, each, sizes["batch"])
        small, large = Timed(small_url, names[:1]), Timed(large_url, names)
        await backlog.compare(
            small, large, Timed.runnable if unrunnable else Timed.everyday, rounds
        )
        click.echo(f"{title}: the server now has {Processes(pid).megabytes:.0f} MB")
        for call in ("lease",) if unrunnable else backlog.CALLS:
            few, many = small.milliseconds(call), large.milliseconds(call)
            click.echo(f"  {call:6} {few:.2f} ms -> {many:.2f} ms  ({many / few:.2f} times)")

    comparing.run(case(f"{SMALL} messages", 1, SMALL))
    comparing.run(case(f"{sizes['messages']} messages", 1, sizes["messages"]))
    comparing.run(case(f"and {sizes['queues']} queues", sizes["queues"], 10))
    comparing.run(
        case(f"and {sizes['unrunnable']} unrunnable", 1, sizes["unrunnable"], unrunnable=True)
    )


@main.command()
@click.argument("url", required=False)
@click.argument("lease_url", required=False)
@click.option("--samples", type=POSITIVE, default=500)
@click.option("--servers", type=click.IntRange(1, 2), default=1, help="How many to start.")
@comparing.options
def wake(
    url: str | None, lease_url: str | None, samples: int, servers: int, **comparison: Any
) -> None:
    """Time how soon a waiting checker leases a submission that is sent to URL.

    The checker waits at LEASE_URL if that is given. Without a URL, it starts its own servers.
    """

    async def measure(url: str, lease_url: str) -> comparing.Figures:
        times = await polls.wake_times(url, lease_url, samples)
        return {f"p{n} ms": 1000 * load.percentile(times, n / 100) for n in (50, 99)}

    async def on_new_servers(site: Site) -> comparing.Figures:
        uri, urls = site.database(), []
        for _ in range(servers):
            await site.serve(uri)
            urls.append(site.server.url)
        return await measure(urls[0], urls[-1])

    if url is None:
        comparing.compare(on_new_servers, **comparison)
    else:
        click.echo(
            "p50 {:.1f} ms, p99 {:.1f} ms".format(
                *comparing.run(measure(url, lease_url or url)).values()
            )
        )


@main.command("worker", context_settings={"default_map": {"turns": 1}})
@click.option("--only", type=click.Choice(worker.PARTS), multiple=True, help="Repeatable.")
@click.option("--seconds", type=click.FloatRange(0.1, 60), default=3, help="For each rate.")
@comparing.options
def worker_command(only: tuple[str, ...], seconds: float, **comparison: Any) -> None:
    """Measure a worker's rate, what a slow import costs, and what each test of --cases costs."""
    comparing.compare(
        lambda site: worker.measure(site, only or worker.PARTS, seconds), **comparison
    )


@main.command()
@click.argument("url")
@_pid
@click.option("--count", type=POSITIVE, default=5000)
@click.option("--queues", type=POSITIVE, default=1)
@click.option("--seconds", type=click.FloatRange(0.1, 30), default=15)
def parked(url: str, pid: int, count: int, queues: int, seconds: float) -> None:
    """Measure what waiting long polls cost, and how many of them one message wakes."""
    found = comparing.run(polls.park(url, Processes(pid), count, queues, seconds))
    click.echo(f"{found.megabytes:.0f} MB, {found.cpu:.1%} of one core")
    click.echo(f"{found.answered_early} ended early, and one message woke {found.woken}")


@main.command()
@click.argument("url")
@_pid
@click.option("--data", type=click.Path(exists=True, path_type=Path), required=True)
@click.option("--minutes", type=click.FloatRange(0.01, 1440), default=20)
@click.option("--connections", type=POSITIVE, default=4, help="For each of three cycles.")
def soak(url: str, pid: int, data: Path, minutes: float, connections: int) -> None:
    """Run the plain, Checker and XQueue cycles together, and watch memory and the store's size."""

    async def run() -> None:
        await Lms.start()
        mix = {name: f"soak-{uuid.uuid4().hex}" for name in ("plain", "checker", "xqueue")}
        clients = {
            name: [load.connect(url, {"X-Project-Id": "default"}) for _ in range(connections)]
            for name in mix
        }
        for name, queue in mix.items():
            # Results would otherwise be kept for a week, so the store would grow even without a
            # leak.
            await clients[name][0].call("PUT", f"/v2/queues/{queue}", b'{"_retention":60}', (201,))
        for tenth in range(1, 11):
            loads = (load.run(clients[n], cycles.CYCLES[n], [mix[n]], 6 * minutes) for n in mix)
            rate = sum(result.rate for result in await asyncio.gather(*loads))
            stored = sum(file.stat().st_size for file in data.iterdir()) / 1e6
            sizes = f"memory {Processes(pid).megabytes:.0f} MB  store {stored:.1f} MB"
            click.echo(f"{tenth * minutes / 10:5.1f} min  {rate:.0f} cycles/s  {sizes}")

    comparing.run(run())


@main.command("large-file")
@click.option("--megabytes", type=POSITIVE, default=2000)
@click.option("--store", metavar="URI", help="A store to use in place of a new embedded one.")
@click.option(
    "--folder",
    type=click.Path(exists=True, file_okay=False),
    default="/var/tmp",
    help="It needs room for the file three times.",
)
@click.option("--limit", type=float, default=64, help="The MB by which a process may grow.")
def large_file_command(megabytes: int, store: str | None, folder: str, limit: float) -> None:
    """Start a server and a worker, and send one large file from `checkerq submit` to a grader."""
    with tempfile.TemporaryDirectory(prefix="large-file-", dir=folder) as scratch:
        try:
            small, large = large_file.measure(Path(scratch).resolve(), megabytes * 10**6, store)
        except (Failed, OSError) as error:
            raise click.ClickException(str(error)) from None
    if not large.intact:
        raise click.ClickException("The grader's digest differs from the file's.")
    click.echo(f"{megabytes} MB arrived intact, and was graded after {large.seconds:.1f} s")
    growth = {name: peak - small.peaks[name] for name, peak in large.peaks.items()}
    for name, grown in growth.items():
        click.echo(f"  {name:20} {small.peaks[name]:4.0f} MB, grew by {grown:.1f} MB")
    if over := [name for name, grown in growth.items() if grown > limit]:
        raise click.ClickException(f"These grew by more than {limit:g} MB: {', '.join(over)}.")


@main.command()
@comparing.store
@click.option("--only", type=click.Choice(list(runner.SCENARIOS)), multiple=True)
@click.option("--scale", type=click.FloatRange(0.001, 10), default=1.0, help="Multiplies counts.")
@click.option("--max-wait", type=click.FloatRange(0), default=report.MAX_WAIT, help="In seconds.")
def neighbours(store: str, only: tuple[str, ...], scale: float, max_wait: float) -> None:
    """Check that one tenant's heavy work does not disturb another. It starts its own servers."""
    passed: list[bool] = []

    def show(row: report.Row) -> None:
        passed.append(not row.faults(max_wait))
        click.echo(row.render(max_wait))

    click.echo(report.HEADING)
    for name in only or runner.SCENARIOS:
        comparing.run(runner.run(runner.SCENARIOS[name], store, scale, show))
    target = f"no error, no wait over {max_wait:g} s, less than {report.MAX_MEGABYTES} MB"
    click.echo(f"{sum(passed)} of {len(passed)} rows pass on {store} at scale {scale:g}: {target}")
    if not all(passed):
        raise SystemExit(1)


@main.command("move-pause")
@comparing.store
@click.option(
    "--messages", type=POSITIVE, multiple=True, default=(1000, 1_000_000), help="May be repeated."
)
def move_pause_command(store: str, messages: tuple[int, ...]) -> None:
    """Time the longest wait of a client whose queue is moving. It starts its own servers."""
    for count in messages:
        found = comparing.run(move_pause.measure(store, count))
        click.echo(
            f"{count} messages: longest wait {1000 * max(found.during):.0f} ms "
            f"in {len(found.during)} calls ({1000 * max(found.before):.0f} ms before the move), "
            f"moved in {found.seconds:.1f} s"
        )


@main.command("marks")
@comparing.store
@click.option("--submissions", type=POSITIVE, default=1_000_000)
@click.option("--owners", type=POSITIVE, default=200)
def marks_command(store: str, submissions: int, owners: int) -> None:
    """Time the marks of a queue whose submissions all have owners. It starts its own server."""

    async def show() -> None:
        async for query, seconds, growth in marks.measure(store, submissions, owners):
            click.echo(f"{query:12} {seconds:6.2f} s, and the server grew by {growth:.0f} MB")

    comparing.run(show())


if __name__ == "__main__":
    comparing.clean_up_on_sigterm()
    main(prog_name="tools/measure")
