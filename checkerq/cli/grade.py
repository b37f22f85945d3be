"""`checkerq grade`."""

import base64
import html
import json
import re
import threading
from pathlib import Path
from typing import Any

import click

from checkerq.cli.grader_options import GraderOptions, grader_options, set_up
from checkerq.cli.output import print_json, say, warn
from checkerq.cli.trees import files_of
from checkerq.errors import BadSetting, Error
from checkerq.worker import json_text, names
from checkerq.worker.faults import RetryAsked, Ungradable, WorkerFault
from checkerq.worker.results import Outcome
from checkerq.worker.runner import Runner
from checkerq.worker.sources import Local

_SHOWN_BYTES = 4000


class _WithCommand(click.Command):
    """click drops the `--`, which is all that separates the answers from the grader's command."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        end = args.index("--") if "--" in args else len(args)
        rest = super().parse_args(ctx, args[:end])
        ctx.params["command"] = args[end + 1 :]
        return rest


@click.command(cls=_WithCommand, context_settings={"show_default": True})
@click.argument(
    "answers",
    metavar="FILE_OR_FOLDER... [-- COMMAND...]",
    nargs=-1,
    required=True,
    type=click.Path(exists=True, path_type=Path),
)
@grader_options
@click.option("--payload", metavar="JSON", help="Each submission's payload.")
@click.option("--problem", metavar="TEXT", help="Grade each file as an LMS's coderesponse.")
@click.option("--queue", default="local", help="The queue's name, for a grader that reads it.")
@click.option(
    "--save",
    type=click.Path(file_okay=False, path_type=Path),
    help="Write each answer's result files and private result under this folder.",
)
@click.option("--json", "as_json", is_flag=True, help="Print each result alone, as JSON.")
def grade(
    answers: tuple[Path, ...],
    payload: str | None,
    problem: str | None,
    queue: str,
    save: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Grade answers here and now, with no server. Each file or folder is one answer.

    The exit status is 0 if every answer got a grade, right or wrong.
    """
    sources = [_source(answer, queue, payload, problem) for answer in answers]
    folders = names.places(str(answer) for answer in answers)
    failures = 0
    with set_up(GraderOptions(**options)) as setup:
        for remark in [] if as_json else setup.remarks:
            warn(remark)
        for answer, source in zip(answers, sources, strict=True):
            outcome = _grade(setup.runner, source)
            failures += isinstance(outcome.result, Ungradable)
            if save:
                _save(outcome, save / folders[str(answer)])
            if as_json:
                print_json(outcome.document)
            else:
                _show(answer, outcome)
    if failures:
        raise SystemExit(1)


def _source(answer: Path, queue: str, payload: str | None, problem: str | None) -> Local:
    if problem is None:
        try:
            given = json_text.decode((payload or "").encode(errors="replace"), "--payload")
        except Ungradable as error:
            raise BadSetting(str(error)) from None
        return Local(files_of(answer), queue=queue, type="job", payload=given, owner=answer.name)
    if payload or not answer.is_file():
        raise BadSetting("With --problem, each answer is one file, and there is no --payload.")
    response = {"student": base64.b64encode(answer.read_bytes()).decode(), "problem": problem}
    return Local({}, queue=queue, type="coderesponse", payload=response, owner=answer.name)


def _grade(runner: Runner, source: Local) -> Outcome:
    try:
        return runner.grade(source, threading.Event())
    except RetryAsked as asked:
        return Outcome(Ungradable("try_again", str(asked)))
    except WorkerFault as fault:
        return Outcome(Ungradable("worker_trouble", str(fault)))


def _show(answer: Path, outcome: Outcome) -> None:
    result = outcome.result
    if isinstance(result, Ungradable):
        say(f"{answer}: ERROR ({result.reason}): {result}")
        files = outcome.files | outcome.private_files
        for name in ("tests-stdout.txt", "tests-stderr.txt", "stderr.txt"):
            _indented(files.get(name, b"")[-_SHOWN_BYTES:].decode(errors="replace"))
    elif isinstance(result, dict) and {"verdict", "score", "msg"} <= result.keys():
        most = f" of {result['max_score']}" if "max_score" in result else ""
        say(f"{answer}: {result['verdict']}, score {result['score']}{most}")
        _indented(_without_tags(str(result["msg"])))
        private = outcome.private if isinstance(outcome.private, dict) else {}
        for test in private.get("tests") or ():
            if isinstance(test, dict) and test.get("status") == "failed":
                _indented(f"Hidden from the learner: {test.get('name')}\n{test.get('output', '')}")
    else:
        say(f"{answer}:")
        print_json(result)
        if outcome.private is not None:
            say("Private:")
            print_json(outcome.private)
    _indented(outcome.files.get("worker-notes.txt", b"").decode())


def _without_tags(markup: str) -> str:
    return html.unescape(re.sub(r"<[^<>]*>", "", re.sub(r"</(p|pre|div)>", "\n", markup)))


def _indented(text: str) -> None:
    for line in filter(str.strip, text.expandtabs().splitlines()):
        say(f"    {line}")


def _save(outcome: Outcome, folder: Path) -> None:
    files = outcome.files | {
        f"private/{name}": data for name, data in outcome.private_files.items()
    }
    if outcome.private is not None:
        files["private.json"] = json.dumps(outcome.private, indent=2).encode()
    try:
        for name, place in names.places(files).items():
            (folder / place).parent.mkdir(parents=True, exist_ok=True)
            (folder / place).write_bytes(files[name])
    except OSError as error:
        raise Error(f"The result files cannot be saved: {error}.") from None
