"""The options that `checkerq worker` and `checkerq grade` share, and the runner that they make."""

import math
import os
import secrets
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial, reduce
from pathlib import Path
from typing import Any

import click

from checkerq.cli.amounts import Duration, size
from checkerq.errors import BadSetting
from checkerq.worker import containment, toolchains
from checkerq.worker.challenges import Challenge, Challenges
from checkerq.worker.faults import WorkerFault
from checkerq.worker.graders import Command, Function, Grader, Program
from checkerq.worker.preloading.preloader import preloader_for
from checkerq.worker.process import Limits
from checkerq.worker.ready import languages, setups
from checkerq.worker.ready.languages import Language
from checkerq.worker.ready.settings import Settings
from checkerq.worker.runner import Runner
from checkerq.worker.runs import bubblewrap
from checkerq.worker.runs.records import Rules
from checkerq.worker.sandbox import Bubblewrap, Prefix, Sandbox, environment
from checkerq.worker.slots import Launcher
from checkerq.worker.supervisor import GRADER_PROCESS_FACTOR
from checkerq.worker.toolchains import Toolchain

_EXISTING = click.Path(exists=True, path_type=Path)
_FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_READY_MADE = ("cases", "pytest", "junit", "gradescope", "xqueue_watcher")
_ANSWER_VARIABLES = ("LANG", "LC_ALL", "TZ", "LD_LIBRARY_PATH", "PYTHONUSERBASE")
_LITTLE_MEMORY = 64 << 20


def _size(context: click.Context, option: click.Parameter, text: str) -> int | None:
    if option.name == "memory_limit" and text.lower() == "none":
        return None
    return size(context, option, text)


def _variables(context: click.Context, option: click.Parameter, given: list[str]) -> dict[str, str]:
    variables = {}
    for name, equals, value in (text.partition("=") for text in given):
        if not name or not (equals or name in os.environ):
            raise click.BadParameter(f"the variable {name!r} is not set")
        variables[name] = value if equals else os.environ[name]
    return variables


_option, _repeated = click.option, partial(click.option, multiple=True)
_size_option = partial(click.option, metavar="SIZE", callback=_size)
_seconds_option = partial(click.option, type=Duration(0.1))
_OPTIONS = (
    _option("--cases", type=_FOLDER, help="A folder of .in and .ans files, or a problem package."),
    _option("--pytest", type=_FOLDER, help="A pytest suite."),
    _option("--junit", is_flag=True, help="The COMMAND writes JUnit XML."),
    _option("--gradescope", type=_EXISTING, help="An autograder's folder or zip file."),
    _option("--xqueue-watcher", type=_EXISTING, help="A watcher's JSON file, or its folder."),
    _option("--function", metavar="FILE.py:NAME", help="A Python function. Or MODULE:NAME."),
    _option("--evalai", type=_EXISTING, help="An EvalAI script, or a challenge's folder."),
    _option("--challenges", type=_FOLDER, help="A folder of EvalAI challenges."),
    _repeated("--answer-file", metavar="NAME", help="A file that the tests expect of an answer."),
    _option("--languages", type=_FILE, help="A TOML file of more languages for --cases."),
    _seconds_option("--test-time-limit", help="CPU time for each test of a ready-made grader."),
    _seconds_option("--time-limit", default=300, help="For each job."),
    _size_option("--memory-limit", default="2G", help="For the grader, and each run. Or none."),
    _size_option("--output-limit", default="16M", help="For stdout and stderr together."),
    _size_option("--file-limit", default="1G", help="For each file that the grader writes."),
    _size_option("--disk-limit", default="256M", help="For all that a run of an answer writes."),
    _option(
        "--process-limit",
        type=click.IntRange(1, 1 << 20),
        metavar="COUNT",
        default=128,
        help="Processes and threads, for each run of an answer.",
    ),
    _repeated("--env", metavar="NAME[=VALUE]", callback=_variables, help="Give jobs a variable."),
    _option("--sandbox", metavar="PREFIX", help="bubblewrap, none, or a command to wrap jobs in."),
    _repeated("--expose", type=_EXISTING, help="Let the sandboxed grader read it."),
    _repeated("--toolchain", type=_EXISTING, help="Let the grader and the answer read it."),
    _repeated("--cgroup", metavar="FOLDER", help="Make each job's cgroups in it. Or none."),
    _option("--check", metavar="SHELL_COMMAND", help="Fails if the grader lacks what it needs."),
    _option("--no-preload", is_flag=True, help="Load a Python grader anew when each job arrives."),
)


def grader_options(command: Callable[..., Any]) -> Callable[..., Any]:
    return reduce(lambda inner, option: option(inner), reversed(_OPTIONS), command)


@dataclass(frozen=True)
class GraderOptions:
    command: Sequence[str]
    cases: Path | None
    pytest: Path | None
    junit: bool
    gradescope: Path | None
    xqueue_watcher: Path | None
    function: str | None
    evalai: Path | None
    challenges: Path | None
    answer_file: Sequence[str]
    languages: Path | None
    test_time_limit: float | None
    time_limit: float
    memory_limit: int | None
    output_limit: int
    file_limit: int
    disk_limit: int
    process_limit: int
    env: dict[str, str]
    sandbox: str | None
    expose: Sequence[Path]
    toolchain: Sequence[Path]
    cgroup: Sequence[str]
    check: str | None
    no_preload: bool

    @property
    def kind(self) -> str:
        kinds = (*_READY_MADE, "function", "evalai", "challenges", "command")
        chosen = [kind for kind in kinds if getattr(self, kind)]
        if chosen == ["junit"]:
            raise BadSetting("--junit needs -- COMMAND.")
        if len(chosen) != 1 and chosen != ["junit", "command"]:
            flags = ", ".join(f"--{kind.replace('_', '-')}" for kind in kinds[:-1])
            raise BadSetting(f"Give one of {flags} or -- COMMAND.")
        return chosen[0]


@dataclass(frozen=True)
class Setup:
    runner: Runner
    capabilities: dict[str, Any]
    remarks: list[str]
    """What the operator should know: what is enforced, and what the grader can see."""


@contextmanager
def set_up(options: GraderOptions, spares: int = 0) -> Iterator[Setup]:
    """Gives a runner that has passed its self-test. `spares` sandboxes wait for jobs."""
    _check(options)
    cache = Path(tempfile.gettempdir()).resolve() / f"checkerq-cache-{secrets.token_hex(8)}"
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, cache, ignore_errors=True)
        try:
            setup = _setup(options, cache, spares, stack)
        except WorkerFault as fault:
            raise BadSetting(str(fault)) from None
        yield setup


def _check(options: GraderOptions) -> None:
    if not math.isfinite(options.test_time_limit or 0):
        raise BadSetting("--test-time-limit must be finite.")
    if options.kind not in _READY_MADE and (options.answer_file or options.test_time_limit):
        raise BadSetting("--answer-file and --test-time-limit are for the ready-made graders.")
    if options.kind == "gradescope" and options.sandbox == "none":
        raise BadSetting("--gradescope needs the sandbox, to put the autograder at /autograder.")


def _setup(options: GraderOptions, cache: Path, spares: int, stack: ExitStack) -> Setup:
    table = languages.load(options.languages)
    tools = [program for language in table for program in language.programs]
    toolchain = toolchains.find(tools, map(Path.resolve, options.toolchain))
    variables = environment(options.env)
    variables["PATH"] = os.pathsep.join([variables["PATH"], *map(str, toolchain.programs[1:])])
    rules = _rules(options, toolchain, variables)
    if options.kind in _READY_MADE and rules.refusal:
        raise WorkerFault(rules.refusal)
    found = [
        language.name
        for language in table
        if all(toolchain.has(name, variables["PATH"]) for name in language.programs)
    ]
    grader = _grader(options, table, found, rules, cache)
    limits = Limits(
        options.time_limit, options.memory_limit, options.output_limit, options.file_limit
    )
    check = Program(["/bin/sh", "-c", options.check]) if options.check else None
    launcher = Launcher(limits, variables, _sandbox(options, toolchain), rules)
    stack.callback(launcher.supervisors.close)
    preloader = None if options.no_preload else preloader_for(launcher, spares)
    if preloader:
        stack.callback(preloader.close)
    runner = Runner(grader, launcher, check, preloader)
    remarks = _first_self_test(runner)
    if isinstance(grader, Challenges):
        remarks += grader.problems()
    capabilities = {"language": found} if options.cases and found else {}
    return Setup(runner, capabilities, [*remarks, *_exposure(options, grader, launcher)])


def _first_self_test(runner: Runner) -> list[str]:
    """A program that has too little memory to start seldom says so."""
    little = []
    if (memory := runner.launcher.limits.memory) and memory < _LITTLE_MEMORY:
        little = [f"--memory-limit is only {memory} bytes, which may keep programs from starting."]
    try:
        return [*runner.self_test(threading.Event(), first=True), *little]
    except WorkerFault as fault:
        raise WorkerFault(" ".join([str(fault), *little])) from None


def _rules(options: GraderOptions, toolchain: Toolchain, variables: dict[str, str]) -> Rules:
    program, refusal = (
        (None, "") if options.sandbox == "none" else containment.bubblewrap_for_runs()
    )
    # --env is for the grader, and may hold a secret.
    inherited = environment({})
    env = {name: inherited[name] for name in _ANSWER_VARIABLES if name in inherited}
    env["PATH"] = os.pathsep.join([*map(str, toolchain.programs), variables["PATH"]])
    exposed = [str(path.resolve()) for path in options.expose]
    return Rules(
        bubblewrap=program,
        refusal=refusal,
        toolchain=list(map(str, toolchain.paths)),
        readable=exposed,
        hidden=exposed,
        env=env,
        cgroups=containment.usable_cgroups(options.cgroup),
        memory=options.memory_limit,
        processes=options.process_limit,
        disk=options.disk_limit,
        output=options.output_limit,
    )


def _grader(
    options: GraderOptions, table: list[Language], found: list[str], rules: Rules, cache: Path
) -> Grader:
    choice = options.command if options.junit else getattr(options, options.kind)
    own: dict[str, Callable[[Any], Grader]] = {
        "function": Function,
        "evalai": Challenge,
        "challenges": Challenges,
        "command": Command,
    }
    if options.kind in own:
        return own[options.kind](choice)
    settings = Settings(
        cache=str(cache),
        answer_files=list(options.answer_file),
        test_time_limit=options.test_time_limit,
        memory_limit=rules.memory,
        output_limit=rules.output,
        disk_limit=rules.disk,
        env=options.env,
        languages=table,
        installed=found,
    )
    ready_made: dict[str, Callable[[Any, Settings], Grader]] = {
        "cases": setups.Cases,
        "pytest": setups.Pytest,
        "junit": setups.JUnit,
        "gradescope": setups.Gradescope,
        "xqueue_watcher": setups.Watcher,
    }
    return ready_made[options.kind](choice, settings)


def _sandbox(options: GraderOptions, toolchain: Toolchain) -> Sandbox | None:
    choice = options.sandbox or ("bubblewrap" if options.kind in _READY_MADE else "none")
    if choice in ("bubblewrap", "bwrap"):
        reads = [*toolchain.paths, *map(Path.resolve, options.expose)]
        return Bubblewrap(reads, options.process_limit * GRADER_PROCESS_FACTOR)
    if options.expose:
        raise BadSetting("--expose is for --sandbox bubblewrap.")
    return None if choice == "none" else Prefix(choice)


def _exposure(options: GraderOptions, grader: Grader, launcher: Launcher) -> list[str]:
    lines = containment.describe(launcher.rules)
    is_ready_made = options.kind in _READY_MADE
    if isinstance(launcher.sandbox, Bubblewrap):
        own = [*grader.test_program().reads, *map(Path.resolve, options.expose)]
        tools = launcher.rules.toolchain
        paths = bubblewrap.outermost(p for p in own if p.is_dir() or not _within(p, tools))
        if paths:
            lines.append(f"Besides the system, the grader can read {', '.join(map(str, paths))}.")
        if not is_ready_made:
            user = ", and runs as root with no capabilities" if os.getuid() == 0 else ""
            lines.append(f"Code that is not started by job.run shares the grader's sandbox{user}.")
    elif launcher.sandbox is None and launcher.rules.bubblewrap:
        lines.append("There is no --sandbox, so learners' code is not contained outside job.run.")
    elif launcher.sandbox is None:
        lines.append("There is no sandbox, so learners' code is not contained.")
    return lines


def _within(path: Path, folders: Sequence[str]) -> bool:
    return any(map(path.is_relative_to, folders))
