"""`checkerq worker`."""

import logging
import signal
from functools import partial
from typing import Any

import click

from checkerq.cli.amounts import Duration
from checkerq.cli.grader_options import GraderOptions, grader_options, set_up
from checkerq.cli.logs import client_logging
from checkerq.cli.pairs import pairs_option
from checkerq.cli.remote import client_options, connected
from checkerq.worker.control import make_undumpable
from checkerq.worker.loop import RETRY_SECONDS, Worker

log = logging.getLogger(__name__)

_LOG_LAYOUT = "%(asctime)s %(message)s"


@click.command(context_settings={"show_default": True})
@click.argument("queue", metavar="QUEUE_OR_PATTERN")
@click.argument("command", metavar="[-- COMMAND...]", nargs=-1)
@grader_options
@click.option("--concurrency", type=click.IntRange(1, 256), default=1, help="Jobs at once.")
@pairs_option("--capability", "capabilities", "What this checker offers. Repeatable.")
@click.option("--name", help="The checker's name.  [default: HOST-PID]")
@click.option(
    "--heartbeat",
    type=Duration(1, 300),
    default=10,
    help="Its jobs go to others once it has been silent for this long.",
)
@click.option(
    "--drain",
    type=Duration(0),
    default=0,
    help="How long running jobs may go on after SIGTERM.",
)
@client_options
def worker(
    queue: str,
    concurrency: int,
    capabilities: dict[str, Any],
    name: str | None,
    heartbeat: float,
    drain: float,
    url: str,
    key: str | None,
    project: str | None,
    **job_options: Any,
) -> None:
    """Grade submissions with your tests, a Python function, a command or an EvalAI script.

    The ready-made graders use a sandbox. For the others, pass --sandbox bubblewrap: without it, a
    job can do whatever this user can.
    """
    make_undumpable()
    with (
        client_logging(_LOG_LAYOUT),
        connected(url, key, project, RETRY_SECONDS) as client,
        set_up(GraderOptions(**job_options), spares=concurrency) as setup,
    ):
        signals: list[int] = []
        for number in (signal.SIGTERM, signal.SIGINT):
            # The handler only records the signal, because taking a lock there could deadlock.
            signal.signal(number, lambda number, _: signals.append(number))
        for remark in setup.remarks:
            log.info("%s", remark)
        log.info("Grading %s, %d at a time.", queue, concurrency)
        capabilities = setup.capabilities | capabilities
        take = partial(
            client.lease, queue, checker=name, capabilities=capabilities, heartbeat=heartbeat
        )
        report = partial(client.report_health, checker=name)
        Worker(client, take, report, setup.runner, concurrency).run(lambda: len(signals), drain)
        log.info("Stopped.")
