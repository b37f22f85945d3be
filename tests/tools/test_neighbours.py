import asyncio
import re
import sys

import pytest
from click.testing import CliRunner
from msgspec.structs import replace

from tools.bench.measure import main
from tools.bench.neighbours import runner
from tools.bench.neighbours.report import Row, Tally
from tools.bench.neighbours.scenario import scenario

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")

GOOD = Row(name="row", second=Tally(calls=7, longest=0.5), megabytes=99.9, seconds=1, refusals=3)


@pytest.mark.parametrize(
    ("changes", "faults"),
    [
        ({}, []),
        ({"second": Tally(calls=7, longest=0.51)}, ["wait"]),
        ({"second": Tally(calls=7, errors=["503"])}, ["second tenant: 503"]),
        ({"second": Tally()}, ["the second tenant made no call"]),
        ({"megabytes": 100}, ["memory"]),
        ({"failure": "400"}, ["heavy tenant: 400"]),
    ],
)
def test_each_limit_decides_the_verdict(changes, faults):
    assert replace(GOOD, **changes).faults() == faults


@pytest.mark.parametrize(
    ("max_wait", "status", "verdict"), [(60, 0, "pass"), (0, 1, "FAIL (wait)")]
)
def test_the_exit_status_follows_the_verdict(max_wait, status, verdict):
    tiny = ["--only", "refused-edits", "--scale", "0.01", "--max-wait", str(max_wait)]
    done = CliRunner().invoke(main, ["neighbours", *tiny])
    assert done.exit_code == status, done.output
    assert done.output.splitlines()[2].endswith(f"  {verdict}")


def test_a_server_that_dies_fails_the_row_for_both_tenants():
    @scenario(warm_up=False)
    async def crash(t):
        yield "kill"
        t.site.server.kill()
        await t.post("q", 1)
        yield "never reached"

    rows = []
    asyncio.run(runner.run(crash, "sqlite", 1, rows.append))
    (row,) = rows
    assert row.second.errors
    assert row.failure
    assert "a server process ended" in row.faults()


def test_the_pause_in_a_move_is_reported():
    done = CliRunner().invoke(main, ["move-pause", "--messages", "30"])
    assert done.exit_code == 0, done.output
    assert re.match(r"30 messages: longest wait \d+ ms in [1-9]\d* calls", done.output)
