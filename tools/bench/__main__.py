"""`tools/benchmark`."""

import uuid
from typing import Any

import click

from tools.bench import comparing, load
from tools.bench.cycles import CYCLES
from tools.bench.http import Failed, Lms
from tools.bench.site import Site

POSITIVE = click.IntRange(1)


@click.command(context_settings={"show_default": True})
@click.argument("url", required=False)
@click.option("--cycle", type=click.Choice(list(CYCLES)), default="plain")
@click.option("--connections", type=POSITIVE, default=64)
@click.option("--queues", type=POSITIVE, default=1, help="Spread the connections over this many.")
@click.option("--seconds", type=click.FloatRange(0.1), default=20)
@click.option("--warm-up", type=click.FloatRange(0), default=2)
@click.option("--key", envvar="CHECKERQ_KEY", help="An account's key, if the server asks for one.")
@click.option("--workers", type=POSITIVE, default=1, help="For the servers that it starts.")
@comparing.options
def main(
    url: str | None,
    cycle: str,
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

    async def measure(url: str) -> load.Result:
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
        result = await measure(site.server.url)
        return {"cycles/s": len(result.latencies) / result.seconds}

    if url is None:
        comparing.compare(on_new_server, **comparison)
        return
    if comparison["against"]:
        raise click.UsageError("--against starts its own servers, so give no URL.")
    result = comparing.run(measure(url))
    p50, p99 = (1000 * load.percentile(result.latencies, share) for share in (0.5, 0.99))
    click.echo(f"cycles/s       {len(result.latencies) / result.seconds:.0f}")
    click.echo(f"messages/s     {result.rate:.0f}")
    click.echo(f"cycle latency  p50 {p50:.1f} ms, p99 {p99:.1f} ms")
    click.echo(f"empty claims   {result.empty_claims}")
    click.echo(f"generator CPU  {result.generator_cpu:.0%} of one core")


if __name__ == "__main__":
    main(prog_name="tools/benchmark")
