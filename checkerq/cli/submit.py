"""`checkerq submit`."""

import base64
import json
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import click
import msgspec

from checkerq.cli.amounts import Duration
from checkerq.cli.logs import client_logging
from checkerq.cli.output import say, warn
from checkerq.cli.pairs import pairs_option
from checkerq.cli.remote import client_options, connected
from checkerq.client import Client, Event, Submission
from checkerq.client.sources import Progress
from checkerq.errors import BadSetting

_SHOWN_LINES = 20
_MAX_SHOWN_BYTES = 4 << 20
_MAX_ANSWER_BYTES = 5 << 20
"""No server can be set to take a larger payload."""


@click.command()
@click.argument("queue")
@click.argument(
    "paths", metavar="FILE...", nargs=-1, type=click.Path(True, dir_okay=False, path_type=Path)
)
@click.option("--wait", is_flag=True, help="Show its place in line, its progress and the result.")
@click.option("--payload", metavar="JSON", help="Sent with the files, or alone.  [default: {}]")
@click.option("--type", "kind", metavar="TYPE", help="The problem type.  [default: job]")
@click.option("--problem", metavar="TEXT", help="Send one FILE as a coderesponse to this problem.")
@click.option("--owner", help="Whose work it is. Owners take turns.")
@click.option("--priority", type=click.IntRange(-9, 9), help="Higher goes first.")
@pairs_option("--require", "requires", "What a checker must offer. Repeatable.")
@click.option("--json", "as_json", is_flag=True, help="Print the submission as JSON.")
@click.option(
    "--retry-for",
    type=Duration(0),
    default=30,
    help="How long to keep trying a server that is down.  [default: 30]",
)
@client_options
def submit(
    queue: str,
    paths: tuple[Path, ...],
    wait: bool,
    payload: str | None,
    kind: str | None,
    problem: str | None,
    owner: str | None,
    priority: int | None,
    requires: dict[str, Any],
    as_json: bool,
    **server: Any,
) -> None:
    """Submit files for grading, and print the submission's id.

    With --wait, the exit status is 0 if it was graded, right or wrong, and 1 if it was not.
    """
    content = _content(_files(paths), payload, kind, problem)
    with client_logging("%(message)s"), connected(**server) as client:
        with _progress_bar() as progress:
            submission = client.submit(
                queue,
                owner=owner,
                priority=priority,
                requires=requires,
                progress=progress,
                **content,
            )
        if wait:
            warn(f"Submitted {submission.id}")
            submission = _follow(client, submission)
        if as_json:
            click.echo(json.dumps(msgspec.to_builtins(submission), indent=2))
        elif wait:
            _show(client, submission)
        else:
            say(submission.id)
    if wait and submission.state != "SUCCESS":
        raise SystemExit(1)


def _files(paths: tuple[Path, ...]) -> dict[str, Path]:
    if len({path.name for path in paths}) < len(paths):
        raise BadSetting("Files are sent without their folders, so their names must differ.")
    return {path.name: path for path in paths}


def _answer(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            answer = file.read(_MAX_ANSWER_BYTES + 1)
    except OSError as error:
        raise BadSetting(f"{error.filename} cannot be read: {error.strerror}.") from None
    if len(answer) > _MAX_ANSWER_BYTES:
        raise BadSetting(f"{path} is too large for a payload. Send it without --problem.")
    return answer


@contextmanager
def _progress_bar() -> Iterator[Progress | None]:
    """The bar appears with the first bytes that are sent, and only on a terminal."""
    with ExitStack() as stack:
        bar = None

        def show(sent: int, total: int) -> None:
            nonlocal bar
            if bar is None:
                new = click.progressbar(length=total, label="Sending", file=sys.stderr)
                bar = stack.enter_context(new)
            # The step is negative when a retry starts again.
            bar.finished = False
            bar.make_step(sent - bar.pos)
            bar.label = "Storing" if sent == total else "Sending"
            bar.render_progress()

        yield show if sys.stderr.isatty() else None


def _content(
    files: dict[str, Path], payload: str | None, kind: str | None, problem: str | None
) -> dict[str, Any]:
    if problem is not None:
        if len(files) != 1 or payload or kind:
            raise BadSetting("--problem takes one FILE, and neither --payload nor --type.")
        student = base64.b64encode(_answer(*files.values())).decode()
        return {"type": "coderesponse", "payload": {"student": student, "problem": problem}}
    if not files and payload is None:
        raise BadSetting("Give a FILE or --payload.")
    try:
        value = {} if payload is None else json.loads(payload)
    except (ValueError, RecursionError) as error:
        raise BadSetting(f"--payload must be JSON: {error}.") from None
    return {"type": kind or "job", "payload": value, "files": files}


def _follow(client: Client, submission: Submission) -> Submission:
    for update in client.follow(submission.id):
        if isinstance(update, Event):
            warn(_step(update))
        elif (submission := update).state == "PENDING":
            warn(_position(submission))
    return submission


def _step(event: Event) -> str:
    if event.command == "TASK":
        return f"  {event.task_id}: {str(event.task_state).lower()}"
    return event.command.capitalize()


def _position(submission: Submission) -> str:
    line = f"Number {submission.position} in line"
    if submission.estimated_wait is not None:
        line += f", about {submission.estimated_wait:.0f} s"
    return f"{line}. {submission.waiting.description}" if submission.waiting else line


def _show(client: Client, submission: Submission) -> None:
    say(submission.state + (f" ({submission.reason})" if submission.reason else ""))
    if submission.result is not None:
        for line in json.dumps(submission.result, indent=2, ensure_ascii=False).split("\n"):
            say(line)
    elif submission.attempts and submission.attempts[-1].error:
        say(f"Last failure: {submission.attempts[-1].error}")
    for file in submission.result_files:
        if file.name in ("stdout.txt", "stderr.txt") and file.size <= _MAX_SHOWN_BYTES:
            lines = client.download(file).decode(errors="replace").expandtabs().splitlines()
            warn(f"--- {'the end of ' if len(lines) > _SHOWN_LINES else ''}{file.name}")
            for line in lines[-_SHOWN_LINES:]:
                warn(line[:500])
        else:
            warn(f"--- {file.name}: {file.url}")
