"""`$CHECKERQ_RUN`, which is `job.run` for graders in other languages."""

import argparse
import json
import sys
from dataclasses import asdict
from pathlib import Path

from checkerq.units import parse_duration, parse_size
from checkerq.worker.faults import CannotRun
from checkerq.worker.runs import client
from checkerq.worker.runs.records import Request

OVER_LIMIT, NOT_RUN = 124, 125
"""The statuses that `timeout` gives for the same two cases."""


def main(server: str, *words: str) -> int:
    given = _parser().parse_args(words)
    request = Request(
        argv=given.command[1:] if given.command[:1] == ["--"] else given.command,
        folder=str(given.folder.resolve()),
        time_limit=given.time_limit,
        wall_time_limit=given.wall_time_limit,
        memory_limit=given.memory_limit,
        output_limit=given.output_limit,
        env=dict(pair.partition("=")[::2] for pair in given.env),
        reads=[str(path.absolute()) for path in given.read],
        keep=not given.discard,
    )
    try:
        # The grader's own stdin holds the payload, so it is passed on only when that is asked for.
        stdin = sys.stdin.buffer.read() if given.stdin == Path("-") else given.stdin or b""
        run = client.run(Path(server), request, stdin)
    except (CannotRun, ValueError, OSError) as error:
        print(error, file=sys.stderr)
        return NOT_RUN
    sys.stdout.buffer.write(run.stdout)
    sys.stderr.buffer.write(run.stderr)
    if given.report:
        facts = {name: value for name, value in asdict(run).items() if not name.startswith("std")}
        given.report.write_text(json.dumps(facts) + "\n")
    return OVER_LIMIT if run.limit else run.status


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("$CHECKERQ_RUN", description="Run an answer in a sandbox.")
    add = parser.add_argument
    add("--stdin", type=Path, metavar="FILE", help="its input, or - for this command's stdin")
    add("--time-limit", type=parse_duration, default=10, metavar="DURATION", help="CPU time")
    add("--wall-time-limit", type=parse_duration, metavar="DURATION")
    add("--memory-limit", type=parse_size, metavar="SIZE")
    add("--output-limit", type=parse_size, metavar="SIZE")
    add("--folder", type=Path, default=Path(), help="the folder that it sees and starts in")
    add("--read", type=Path, action="append", default=[], metavar="PATH", help="let it read this")
    add("--env", action="append", default=[], metavar="NAME=VALUE")
    add("--discard", action="store_true", help="do not keep the files that it writes")
    add("--report", type=Path, metavar="FILE", help="write how it ended here, as JSON")
    add("command", nargs=argparse.REMAINDER)
    return parser
