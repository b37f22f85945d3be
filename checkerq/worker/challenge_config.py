"""Reads an EvalAI challenge's `challenge_config.yaml`."""

import os
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from enum import IntEnum
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any

import msgspec
import yaml
from msgspec import Meta, Struct

from checkerq.worker.faults import WorkerFault

NAME = "challenge_config.yaml"
_SCRIPT_FOLDERS = ("evaluation_script", "remote_challenge_evaluation")
_Count = Annotated[int, Meta(ge=0)]


class Visibility(IntEnum):
    HOST = 1
    OWNER_AND_HOST = 2
    PUBLIC = 3


class _Metric(Struct):
    sort_ascending: bool | None = None


class _Schema(Struct):
    default_order_by: str | int
    metadata: dict[str | int, _Metric | None] | None = None


class _Leaderboard(Struct):
    id: int
    schema: _Schema


class _DatasetSplit(Struct):
    id: int
    codename: str | int


class _PhaseSplit(Struct):
    challenge_phase_id: int
    dataset_split_id: int
    leaderboard_id: int
    visibility: Visibility
    is_leaderboard_order_descending: bool | None = None
    show_leaderboard_by_latest_submission: bool = False


class PhaseEntry(Struct, frozen=True):
    """An item of `challenge_phases`, as it is written."""

    id: int
    codename: str | int
    test_annotation_file: Annotated[str, Meta(pattern=r"^[^\x00]*$")] | None = None
    disable_logs: bool = False
    is_public: bool = True
    start_date: Any = None
    end_date: Any = None
    max_submissions: _Count | None = None
    max_submissions_per_day: _Count | None = None
    max_submissions_per_month: _Count | None = None
    max_submission_file_size: _Count | None = None
    """In bytes. EvalAI itself has no such limit."""
    allowed_email_ids: list[Any] | None = None
    is_restricted_to_select_one_submission: bool = False


class _File(Struct):
    challenge_phases: Annotated[list[PhaseEntry], Meta(min_length=1)]
    dataset_splits: list[_DatasetSplit]
    challenge_phase_splits: list[_PhaseSplit]
    leaderboard: list[_Leaderboard]
    remote_evaluation: bool = False
    start_date: Any = None
    end_date: Any = None


@dataclass(frozen=True)
class Split:
    """A split of the data in one phase, and how its leaderboard is ordered."""

    codename: str
    visibility: Visibility
    metric: str
    descending: bool
    order_is_disputed: bool
    """Whether the metric's `sort_ascending` overrules `is_leaderboard_order_descending`."""
    by_latest: bool


@dataclass(frozen=True)
class Phase:
    codename: str
    entry: PhaseEntry
    splits: tuple[Split, ...]
    opens: float | None
    closes: float | None

    @property
    def is_never_open(self) -> bool:
        return self.opens is not None and self.closes is not None and self.closes <= self.opens


@dataclass(frozen=True)
class ChallengeConfig:
    path: Path
    phases: tuple[Phase, ...]
    is_remote: bool

    def phase(self, name: str) -> Phase | None:
        return next((p for p in self.phases if name in (p.codename, queue_word(p.codename))), None)

    def annotations(self, phase: Phase) -> Path | None:
        """Only a challenge that is evaluated remotely may have none."""
        about = f"{self.path}: the phase {phase.codename!r}"
        if not (name := phase.entry.test_annotation_file):
            if self.is_remote:
                return None
            raise WorkerFault(f"{about} has no test_annotation_file, and remote_evaluation is off.")
        file = self.path.parent / name
        if not (os.access(file, os.R_OK) and file.is_file()):
            raise WorkerFault(f"{about} needs {name}, which is not there or cannot be read.")
        return file


def queue_word(name: str) -> str:
    """A challenge's or a phase's name, as it is written in `submission.CHALLENGE.PHASE`."""
    return re.sub(r"[.*/]", "_", name)


def find(folder: Path) -> Path | None:
    """The file of the challenge in this folder, or of the challenge whose script is in it."""
    folders = [folder, folder.parent] if folder.name in _SCRIPT_FOLDERS else [folder]
    choices = [(f / NAME).with_suffix(suffix) for f in folders for suffix in (".yaml", ".yml")]
    # A broken link counts, so that it is reported and the annotations are not guessed.
    return next(filter(os.path.lexists, choices), None)


def load(path: Path) -> ChallengeConfig:
    try:
        return _parse(path, path.read_bytes())
    except OSError as error:
        raise WorkerFault(f"{path} cannot be read: {error.strerror}.") from None


@lru_cache(maxsize=128)
def _parse(path: Path, content: bytes) -> ChallengeConfig:
    try:
        document = yaml.safe_load(content)
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise WorkerFault(f"{path} is not valid YAML: {_yaml_problem(error)}.") from None
    try:
        file = msgspec.convert(document, _File, strict=False)
        _require_distinct("phase", (queue_word(str(p.codename)) for p in file.challenge_phases))
        _require_distinct("phase id", (phase.id for phase in file.challenge_phases))
        _require_distinct("split id", (split.id for split in file.dataset_splits))
        _require_distinct("leaderboard id", (board.id for board in file.leaderboard))
        phases = tuple(_phase(file, entry) for entry in file.challenge_phases)
    except (msgspec.ValidationError, ValueError) as error:
        raise WorkerFault(f"The settings in {path} are wrong: {error}.") from None
    return ChallengeConfig(path, phases, file.remote_evaluation)


def _yaml_problem(error: Exception) -> str:
    # PyYAML's own text quotes the file, and a worker's trouble is reported to the server.
    if isinstance(error, yaml.MarkedYAMLError) and error.problem_mark:
        return f"line {error.problem_mark.line + 1}: {error.problem}"
    if isinstance(error, yaml.reader.ReaderError):
        return f"it is not UTF-8 or UTF-16 text at position {error.position}"
    return str(error)


def _phase(file: _File, entry: PhaseEntry) -> Phase:
    rows = [row for row in file.challenge_phase_splits if row.challenge_phase_id == entry.id]
    splits = tuple(_split(file, row) for row in rows)
    _require_distinct(f"phase {entry.codename!r} with the split", (s.codename for s in splits))
    # EvalAI takes a submission only while both the challenge and the phase are open.
    opens = max(_times(file.start_date, entry.start_date), default=None)
    closes = min(_times(file.end_date, entry.end_date), default=None)
    return Phase(str(entry.codename), entry, splits, opens, closes)


def _split(file: _File, row: _PhaseSplit) -> Split:
    codenames = {split.id: split.codename for split in file.dataset_splits}
    schemas = {board.id: board.schema for board in file.leaderboard}
    if row.dataset_split_id not in codenames:
        raise ValueError(f"no item of dataset_splits has the id {row.dataset_split_id}")
    if (schema := schemas.get(row.leaderboard_id)) is None:
        raise ValueError(f"no leaderboard has the id {row.leaderboard_id}")
    descending = row.is_leaderboard_order_descending is not False
    # As in EvalAI, a metric's own entry wins, and it is ascending unless it says otherwise.
    if metric := (schema.metadata or {}).get(schema.default_order_by):
        descending = metric.sort_ascending is False
    return Split(
        str(codenames[row.dataset_split_id]),
        row.visibility,
        str(schema.default_order_by),
        descending,
        row.is_leaderboard_order_descending not in (None, descending),
        row.show_leaderboard_by_latest_submission,
    )


def _times(*values: object) -> list[float]:
    """A time that names no zone is in UTC."""
    times = []
    for text in (str(value).strip() for value in values if value is not None):
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            raise ValueError(f"{text!r} is not a time such as 2026-05-01 17:00:00") from None
        times.append(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
    return times


def _require_distinct(what: str, values: Iterable[object]) -> None:
    for value, count in Counter(values).items():
        if count > 1:
            raise ValueError(f"the {what} {value!r} is there {count} times")
