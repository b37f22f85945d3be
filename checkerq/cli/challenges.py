"""`checkerq challenge`."""

import os
import shlex
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import click

from checkerq.cli import queue_settings
from checkerq.cli.output import details, say, warn
from checkerq.cli.remote import Remote, queue_path, with_server
from checkerq.errors import BadSetting, Error, quoted
from checkerq.grading.policy import LATEST_TIME, MAX_SUBMISSIONS
from checkerq.worker import challenge_config
from checkerq.worker.challenge_config import ChallengeConfig, Phase, Split, Visibility, queue_word
from checkerq.worker.faults import WorkerFault

_CAPS = ("max_submissions", "max_submissions_per_day", "max_submissions_per_month")


@click.group()
def challenge() -> None:
    """Host EvalAI challenges."""


@challenge.command()
@click.argument("folder", type=click.Path(exists=True, path_type=Path))
@click.option("--name", help="The challenge's name in its queues.  [default: the folder's]")
@click.option(
    "--split",
    "splits",
    metavar="CODENAME",
    multiple=True,
    help="Rank the phases that have it by this split.  [default: the least visible]",
)
@click.option("--dry-run", is_flag=True, help="Print the settings, and change nothing.")
@with_server
def setup(
    server: Remote, folder: Path, name: str | None, splits: Sequence[str], dry_run: bool
) -> None:
    """Make the queue submission.CHALLENGE.PHASE for each phase in FOLDER's challenge_config.yaml.

    Each gets the phase's dates, limits and leaderboard. Run it again when the file changes.
    """
    config = _read(folder)
    known = {split.codename for phase in config.phases for split in phase.splits}
    if unknown := [split for split in splits if split not in known]:
        choices = ", ".join(sorted(known))
        raise BadSetting(f"No phase has the split {quoted(unknown[0])}. There are: {choices}.")
    prefix = f"submission.{queue_word(name or config.path.parent.name)}"
    queues = {f"{prefix}.{queue_word(phase.codename)}": phase for phase in config.phases}
    # Every phase is checked before the first queue is changed.
    plans = {queue: (queue_path(queue), _settings(p, splits)) for queue, p in queues.items()}
    for queue, (path, settings) in plans.items():
        try:
            if not dry_run:
                server.call("PATCH", path, settings)
        except Error as error:
            raise Error(f"{queue} was not set up. {error}") from None
        say(f"{'Would set' if dry_run else 'Set'} up {queue}.")
        details(queue_settings.shown(settings))
        for remark in _remarks(queue, queues[queue], splits):
            warn(remark)
        say("")


def _read(given: Path) -> ChallengeConfig:
    # A link is not followed, because a worker knows the challenge by the link's name.
    place = Path(os.path.normpath(given.absolute()))
    if (path := challenge_config.find(place) if place.is_dir() else place) is None:
        raise BadSetting(f"{given} has no {challenge_config.NAME}.")
    try:
        return challenge_config.load(path)
    except WorkerFault as fault:
        raise BadSetting(str(fault)) from None


def _settings(phase: Phase, chosen: Sequence[str]) -> dict[str, object]:
    """None resets a setting, so that a limit which is taken out of the file ends."""
    settings = {**_dates(phase), **_caps(phase), **_ranking(_ranked_split(phase, chosen))}
    if size := phase.entry.max_submission_file_size:
        settings["max_file_bytes"] = size
    return settings | {"max_files": 1}


def _dates(phase: Phase) -> dict[str, object]:
    opens, closes = phase.opens, phase.closes
    if phase.is_never_open or not phase.entry.is_public:
        return {"opens": None, "closes": min(closes or LATEST_TIME, int(time.time()))}
    # A year such as 2999 is how a host writes "never".
    return {
        "opens": min(opens, LATEST_TIME) if opens is not None and opens > 0 else None,
        "closes": closes if closes is not None and closes < LATEST_TIME else None,
    }


def _caps(phase: Phase) -> dict[str, object]:
    caps: dict[str, object] = {}
    for name in _CAPS:
        if (cap := getattr(phase.entry, name)) == 0:
            raise BadSetting(
                f"The phase {quoted(phase.codename)} has {name}: 0. To take no submissions, "
                "give it is_public: False."
            )
        # EvalAI's way to say "no limit" is 100,000.
        caps[name] = cap if cap and cap <= MAX_SUBMISSIONS else None
    return caps


def _ranked_split(phase: Phase, chosen: Sequence[str]) -> Split | None:
    # A split that participants cannot see is the one that they cannot fit their methods to.
    # Of equals the last is taken, because hosts list a training split before a test split.
    splits = reversed(phase.splits)
    return min(splits, key=lambda s: (s.codename not in chosen, s.visibility), default=None)


def _ranking(split: Split | None) -> dict[str, object]:
    if split is None:
        return dict.fromkeys(("pick", "rank_by", "rank_order"))
    return {
        "pick": "latest" if split.by_latest else "best",
        "rank_by": _number(split),
        "rank_order": "desc" if split.descending else "asc",
    }


def _number(split: Split) -> str:
    """The whole path, because `submission_result` often repeats a split under the same names."""
    part = "private." if split.visibility is Visibility.HOST else ""
    return f"{part}result.{split.codename}.accuracies.{split.metric}"


def _remarks(queue: str, phase: Phase, chosen: Sequence[str]) -> Iterator[str]:
    ranked = _ranked_split(phase, chosen)
    if ranked is None:
        yield "The phase has no item in challenge_phase_splits, so it has no leaderboard."
    elif ranked.order_is_disputed:
        yield (
            f"sort_ascending of {ranked.metric} contradicts is_leaderboard_order_descending. As in "
            f"EvalAI, it wins: {'higher' if ranked.descending else 'lower'} is better."
        )
    for split in phase.splits:
        if split is not ranked:
            order = "--descending" if split.descending else "--ascending"
            words = [queue, "--by", _number(split), order, "--pick", str(_ranking(split)["pick"])]
            yield f"For the split {split.codename}: checkerq marks {shlex.join(words)}"
    if phase.is_never_open:
        yield "The dates of the phase and the challenge share no time, so the queue is closed."
    if not phase.entry.is_public:
        yield "The phase is not public, so the queue is closed. Staff can submit with --exempt."
    if phase.entry.allowed_email_ids:
        yield "allowed_email_ids is not applied. Confine accounts with `account add --queue`."
    if phase.entry.is_restricted_to_select_one_submission:
        yield "is_restricted_to_select_one_submission is not applied. The queue's pick decides."
