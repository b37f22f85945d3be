"""`checkerq worker`."""

import logging
import os
import signal
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click

from checkerq.cli.amounts import Duration, size
from checkerq.cli.logs import client_logging
from checkerq.cli.pairs import pairs_option
from checkerq.cli.remote import client_options, connected
from checkerq.errors import BadSetting
from checkerq.worker.challenges import Challenge, Challenges
from checkerq.worker.faults import WorkerFault
from checkerq.worker.graders import Command, Function, Grader, Program
from checkerq.worker.loop import RETRY_SECONDS, Worker
from checkerq.worker.process import Limits
from checkerq.worker.runner import Runner
from checkerq.worker.sandbox import Bubblewrap, Prefix, Sandbox, environment
from checkerq.worker.supervisor import make_undumpable

log = logging.getLogger(__name__)

_LOG_LAYOUT = "%(asctime)s %(message)s"
_EXISTING = click.Path(exists=True, path_type=Path)
_FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)


def _variables(context: click.Context, option: click.Parameter, given: list[str]) -> dict[str, str]:
    variables = {}
    for name, equals, value in (text.partition("=") for text in given):
        if not name or not (equals or name in os.environ):
            raise click.BadParameter(f"the variable {name!r} is not set")
        variables[name] = value if equals else os.environ[name]
    return variables


_size_option = partial(click.option, metavar="SIZE", callback=size)


@click.command(context_settings={"show_default": True})
@click.argument("queue", metavar="QUEUE_OR_PATTERN")
@click.argument("command", metavar="[-- COMMAND...]", nargs=-1)
@click.option("--function", metavar="FILE.py:NAME", help="A Python function. Or MODULE:NAME.")
@click.option("--evalai", type=_EXISTING, help="An EvalAI script, or a challenge's folder.")
@click.option("--challenges", type=_FOLDER, help="A folder of EvalAI challenges.")
@click.option("--concurrency", type=click.IntRange(1, 256), default=1, help="Jobs at once.")
@click.option("--time-limit", type=Duration(0.1), default=300, help="For each job.")
@_size_option("--memory-limit", default="2G", help="For each process of a job.")
@_size_option("--output-limit", default="16M", help="For stdout and stderr together.")
@_size_option("--file-limit", default="1G", help="For each file that a job writes.")
@click.option(
    "--env",
    metavar="NAME[=VALUE]",
    multiple=True,
    callback=_variables,
    help="Give jobs a variable.",
)
@click.option("--sandbox", metavar="PREFIX", help="bubblewrap, or any command to wrap each job in.")
@click.option("--expose", type=_EXISTING, multiple=True, help="Let bubblewrap show it, read-only.")
@click.option("--check", metavar="SHELL_COMMAND", help="Fails if the grader lacks what it needs.")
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
    """Grade submissions with a Python function, a command or an EvalAI script.

    Without --sandbox, a job can do whatever this user can: learners' code is not contained.
    """
    make_undumpable()
    with client_logging(_LOG_LAYOUT), connected(url, key, project, RETRY_SECONDS) as client:
        runner = _runner(**job_options)
        signals: list[int] = []
        for number in (signal.SIGTERM, signal.SIGINT):
            # The handler only records the signal, because taking a lock there could deadlock.
            signal.signal(number, lambda number, _: signals.append(number))
        log.info("Grading %s, %d at a time.", queue, concurrency)
        if runner.sandbox is None:
            log.warning("There is no --sandbox, so learners' code is not contained.")
        take = partial(
            client.lease, queue, checker=name, capabilities=capabilities, heartbeat=heartbeat
        )
        report = partial(client.report_health, checker=name)
        Worker(client, take, report, runner, concurrency).run(lambda: len(signals), drain)
        log.info("Stopped.")


def _runner(
    time_limit: float,
    memory_limit: int,
    output_limit: int,
    file_limit: int,
    env: dict[str, str],
    sandbox: str | None,
    expose: tuple[Path, ...],
    check: str | None,
    **choices: Any,
) -> Runner:
    limits = Limits(time_limit, memory_limit, output_limit, file_limit)
    try:
        tester = Program(["/bin/sh", "-c", check]) if check else None
        grader, confinement = _grader(choices), _sandbox(sandbox, expose)
        runner = Runner(grader, limits, environment(env), confinement, tester)
        runner.self_test(threading.Event())
    except WorkerFault as fault:
        raise BadSetting(str(fault)) from None
    return runner


def _grader(choices: dict[str, Any]) -> Grader:
    kinds: dict[str, Callable[[Any], Grader]] = {
        "function": Function,
        "evalai": Challenge,
        "challenges": Challenges,
        "command": Command,
    }
    chosen = [kind for kind in kinds if choices[kind]]
    if len(chosen) != 1:
        raise BadSetting("Give one of --function, --evalai, --challenges or -- COMMAND.")
    return kinds[chosen[0]](choices[chosen[0]])


def _sandbox(choice: str | None, exposed: tuple[Path, ...]) -> Sandbox | None:
    if choice in ("bubblewrap", "bwrap"):
        return Bubblewrap(exposed)
    if exposed:
        raise BadSetting("--expose is for --sandbox bubblewrap.")
    return None if choice is None else Prefix(choice)
