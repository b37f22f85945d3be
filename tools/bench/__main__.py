"""`tools/benchmark URL`."""

import uuid

import click
import uvloop

from tools.bench import load
from tools.bench.cycles import CYCLES
from tools.bench.http import Failed, Lms

POSITIVE = click.IntRange(1)


@click.command(context_settings={"show_default": True})
@click.argument("url")
@click.option("--cycle", type=click.Choice(list(CYCLES)), default="plain")
@click.option("--connections", type=POSITIVE, default=64)
@click.option("--queues", type=POSITIVE, default=1, help="Spread the connections over this many.")
@click.option("--seconds", type=click.FloatRange(0.1), default=20)
@click.option("--warm-up", type=click.FloatRange(0), default=2)
@click.option("--key", envvar="CHECKERQ_KEY", help="An account's key, if the server asks for one.")
def main(
    url: str,
    cycle: str,
    connections: int,
    queues: int,
    seconds: float,
    warm_up: float,
    key: str | None,
) -> None:
    """Measure the checkerq or Zaqar server at URL, such as http://127.0.0.1:8888."""
    headers = {"X-Auth-Token": key} if key else {"X-Project-Id": "benchmark"}

    async def measure() -> load.Result:
        await Lms.start()
        clients = [load.connect(url, headers) for _ in range(connections)]
        names = [f"benchmark-{uuid.uuid4().hex}" for _ in range(queues)]
        for name in names:
            await clients[0].call("PUT", f"/v1.1/queues/{name}", b"{}", (201,))
        await load.run(clients, CYCLES[cycle], names, warm_up)
        result = await load.run(clients, CYCLES[cycle], names, seconds)
        for name in names:
            await load.connect(url, headers).call("DELETE", f"/v1.1/queues/{name}", expect=(204,))
        return result

    try:
        result = uvloop.run(measure())
    except (Failed, OSError) as error:
        raise click.ClickException(str(error)) from None
    if not result.latencies:
        raise click.ClickException("no cycle was completed")
    p50, p99 = (1000 * load.percentile(result.latencies, share) for share in (0.5, 0.99))
    click.echo(f"cycles/s       {len(result.latencies) / result.seconds:.0f}")
    click.echo(f"messages/s     {result.rate:.0f}")
    click.echo(f"cycle latency  p50 {p50:.1f} ms, p99 {p99:.1f} ms")
    click.echo(f"empty claims   {result.empty_claims}")
    click.echo(f"generator CPU  {result.generator_cpu:.0%} of one core")


if __name__ == "__main__":
    main(prog_name="tools/benchmark")
