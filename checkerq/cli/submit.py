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
from checkerq.cli.batch import Batch
from checkerq.cli.class_folder import Entry, LoneFiles, entries_of
from checkerq.cli.logs import client_logging
from checkerq.cli.output import say, warn
from checkerq.cli.pairs import pairs_option
from checkerq.cli.remote import client_options, connected
from checkerq.cli.trees import read_tree
from checkerq.client import Client, Event, Submission
from checkerq.client.sources import Progress
from checkerq.errors import BadSetting, quoted

_SHOWN_LINES = 20
_MAX_SHOWN_BYTES = 4 << 20
_MAX_ANSWER_BYTES = 5 << 20
"""No server can be set to take a larger payload."""


@click.command()
@click.argument("queue")
@click.argument(
    "paths", metavar="[FILE|FOLDER]...", nargs=-1, type=click.Path(True, path_type=Path)
)
@click.option(
    "--each",
    metavar="FOLDER",
    type=click.Path(True, file_okay=False, path_type=Path),
    help="Send each folder or archive in it as the work of the owner that it is named for.",
)
@click.option(
    "--lone-files",
    type=click.Choice(["send", "skip"]),
    help="With --each: whether a file such as ada.py is an owner's work.",
)
@click.option("--again", is_flag=True, help="With --each: also send what has not changed.")
@click.option("--dry-run", is_flag=True, help="With --each: only say what would be sent.")
@click.option("--wait", is_flag=True, help="Show its place in line, its progress and the result.")
@click.option("--payload", metavar="JSON", help="Sent with the files, or alone.  [default: {}]")
@click.option("--type", "kind", metavar="TYPE", help="The problem type.  [default: job]")
@click.option("--problem", metavar="TEXT", help="Send one FILE as a coderesponse to this problem.")
@click.option("--owner", help="Whose work it is. Owners take turns.")
@click.option("--priority", type=click.IntRange(-9, 9), help="Higher goes first.")
@click.option("--exempt", is_flag=True, help="Waive the queue's deadline and limits. For staff.")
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
    each: Path | None,
    lone_files: LoneFiles,
    again: bool,
    dry_run: bool,
    wait: bool,
    payload: str | None,
    kind: str | None,
    problem: str | None,
    owner: str | None,
    priority: int | None,
    exempt: bool,
    requires: dict[str, Any],
    as_json: bool,
    **server: Any,
) -> None:
    """Submit files or a folder for grading, and print the submission's id.

    With --each, it submits a whole class. Run again, it sends only what has changed.

    With --wait, the exit status is 0 if it was graded, right or wrong, and 1 if it was not.
    """
    terms = {"priority": priority, "requires": requires, "exempt": exempt or None}
    value = _payload(payload)

    def content(files: dict[str, Path]) -> dict[str, Any]:
        if problem is None:
            return terms | {"type": kind or "job", "payload": value, "files": files}
        return terms | {"type": "coderesponse", "payload": _coderesponse(files, problem)}

    if problem is not None and (payload or kind):
        raise BadSetting("--problem takes one FILE, and neither --payload nor --type.")
    if each is not None:
        if paths or owner is not None:
            raise BadSetting("--each takes no FILE and no --owner. The folder's entries give both.")
        if "*" in queue:
            raise BadSetting(f"The queue name {quoted(queue)} must not hold *.")
        if not (entries := entries_of(each, lone_files)):
            raise BadSetting(f"{each} is empty.")
        with client_logging("%(message)s"), connected(**server) as client:
            batch = Batch(client, queue, content, again=again, dry_run=dry_run)
            _send_each(batch, entries, wait=wait and not dry_run, as_json=as_json)
        return
    if lone_files or again or dry_run:
        raise BadSetting("--lone-files, --again and --dry-run go only with --each.")
    if not paths and payload is None and problem is None:
        raise BadSetting("Give a FILE, a FOLDER, --each or --payload.")
    arguments = content(_files(paths))
    with client_logging("%(message)s"), connected(**server) as client:
        with _progress_bar() as progress:
            submission = client.submit(queue, owner=owner, progress=progress, **arguments)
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


def _send_each(batch: Batch, entries: list[Entry], *, wait: bool, as_json: bool) -> None:
    try:
        batch.send(entries)
        if wait:
            batch.wait()
    finally:
        # After Ctrl-C too, the user needs to know what was sent.
        if batch.rows:
            batch.report(as_json=as_json)
    if any(row.error or (wait and row.id and row.state != "SUCCESS") for row in batch.rows):
        raise SystemExit(1)


def _files(paths: tuple[Path, ...]) -> dict[str, Path]:
    """A folder that is given alone is the top of the tree. Beside others, it keeps its name."""
    files: dict[str, Path] = {}
    for path in paths:
        try:
            tree = read_tree(path)
        except OSError as error:
            raise BadSetting(f"{error.filename} cannot be read: {error.strerror}.") from None
        if len(paths) == 1 or tree.files:
            tree.sendable()
        elif not tree.left_out:
            warn(f"Left out {path}: it has no files.")
        for name, why in tree.left_out.items():
            warn(f"Left out {path / name}: {why}.")
        top = f"{path.resolve().name}/" if len(paths) > 1 and path.is_dir() else ""
        for name, file in tree.files.items():
            if top + name in files:
                advice = "To keep their paths, give the folder that holds them."
                raise BadSetting(
                    f"Two files are called {top}{name}, and names must differ. {advice}"
                )
            files[top + name] = file
    if paths and not files:
        raise BadSetting("The folders have no files to send.")
    return files


def _payload(text: str | None) -> object:
    try:
        return {} if text is None else json.loads(text)
    except (ValueError, RecursionError) as error:
        raise BadSetting(f"--payload must be JSON: {error}.") from None


def _coderesponse(files: dict[str, Path], problem: str) -> dict[str, str]:
    if len(files) != 1:
        raise BadSetting(f"--problem takes one FILE, not {len(files)}.")
    return {"student": base64.b64encode(_answer(*files.values())).decode(), "problem": problem}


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
