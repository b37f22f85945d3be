"""`tools/benchmark`."""

import asyncio
import uuid
from typing import Any

import click

from tools.bench import comparing, load
from tools.bench.cycles import CYCLES
from tools.bench.http import Failed, Lms
from tools.bench.site import Site

POSITIVE = click.IntRange(1)
_JOINING_SECONDS = 2


@click.command(context_settings={"show_default": True})
@click.argument("url", required=False)
@click.option(
    "--cycle",
    "cycles",
    type=click.Choice(list(CYCLES)),
    multiple=True,
    default=["plain"],
    help="May be repeated. The later ones are also given as a share of the first.",
)
@click.option("--connections", type=POSITIVE, default=64)
@click.option("--queues", type=POSITIVE, default=1, help="Spread the connections over this many.")
@click.option("--seconds", type=click.FloatRange(0.1), default=20)
@click.option("--warm-up", type=click.FloatRange(0), default=2)
@click.option("--key", envvar="CHECKERQ_KEY", help="An account's key, if the server asks for one.")
@click.option("--workers", type=POSITIVE, default=1, help="For the servers that it starts.")
@comparing.options
def main(
    url: str | None,
    cycles: tuple[str, ...],
    connections: int,
    queues: int,
    seconds: float,
    warm_up: float,
    key: str | None,
    workers: int,
    **comparison: Any,
) -> None:
    """Measure the checkerq or Zaqar server at URL. Without a URL, it starts its own servers."""
    headers = {"X-Auth-Token": key} if key else {"X-Project-Id": "benchmark"}

    async def measure(url: str, cycle: str) -> load.Result:
        await Lms.start()
        clients = [load.connect(url, headers) for _ in range(connections)]
        names = [f"benchmark-{uuid.uuid4().hex}" for _ in range(queues)]
        for name in names:
            await clients[0].call("PUT", f"/v1.1/queues/{name}", b"{}", (201,))
        await load.run(clients, CYCLES[cycle], names, warm_up)
        result = await load.run(clients, CYCLES[cycle], names, seconds)
        for name in names:
            await load.connect(url, headers).call("DELETE", f"/v1.1/queues/{name}", expect=(204,))
        if not result.latencies:
            raise Failed("no cycle was completed")
        return result

    async def on_new_server(site: Site) -> comparing.Figures:
        await site.serve(site.database(), {"workers": workers})
        if workers > 1:
            # The others wait for the first process's time, and it would take every connection.
            await asyncio.sleep(_JOINING_SECONDS)
        rates = {cycle: (await measure(site.server.url, cycle)).cycle_rate for cycle in cycles}
        shares = {f"{c} as % of {cycles[0]}": 100 * rates[c] / rates[cycles[0]] for c in cycles[1:]}
        return {f"{cycle} cycles/s": rate for cycle, rate in rates.items()} | shares

    if url is None:
        comparing.compare(on_new_server, **comparison)
    elif comparison["against"]:
        raise click.UsageError("--against starts its own servers, so give no URL.")
    elif len(cycles) > 1:
        raise click.UsageError("With a URL, give one --cycle.")
    else:
        _show(comparing.run(measure(url, cycles[0])))


def _show(result: load.Result) -> None:
    p50, p99 = (1000 * load.percentile(result.latencies, share) for share in (0.5, 0.99))
    click.echo(f"cycles/s       {result.cycle_rate:.0f}")
    click.echo(f"messages/s     {result.rate:.0f}")
    click.echo(f"cycle latency  p50 {p50:.1f} ms, p99 {p99:.1f} ms")
    click.echo(f"empty claims   {result.empty_claims}")
    click.echo(f"generator CPU  {result.generator_cpu:.0%} of one core")


if __name__ == "__main__":
    comparing.clean_up_on_sigterm()
    main(prog_name="tools/benchmark")
