"""Reads a folder of cases, or a problem package in the legacy format or the newer one."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import msgspec
import yaml

from checkerq.worker.faults import WorkerFault
from checkerq.worker.ready.cases.compare import as_unix_text
from checkerq.worker.ready.cases.constants import Constants
from checkerq.worker.ready.report import is_hidden

T = TypeVar("T")
_Positive = Annotated[float, msgspec.Meta(gt=0, le=1e9)]
_Flags = str | list[str | int | float] | None
_NOT_INHERITED = ("max_score", "score_aggregation", "require_pass")
_OLDER_NAMES = {"score": "max_score", "aggregation": "score_aggregation"}


class Limits(msgspec.Struct):
    """Seconds and MiB, but `code` is KiB."""

    time_limit: _Positive | None = None
    memory: _Positive | None = None
    output: _Positive | None = None
    code: _Positive | None = None
    compilation_time: _Positive = 60
    compilation_memory: _Positive | None = None
    validation_time: _Positive = 60
    validation_passes: int = 2


class _Metadata(msgspec.Struct):
    problem_format_version: Any = "legacy"
    type: str | list[str] = "pass-fail"
    validation: str | None = None
    validator_flags: _Flags = None
    limits: Limits | None = None
    languages: str | list[str] = "all"
    constants: dict[str, Any] = {}


class Rules(msgspec.Struct):
    """From testdata.yaml, test_group.yaml, or a case's own YAML file."""

    output_validator_flags: _Flags = None
    output_validator_args: _Flags = None
    args: _Flags = None
    full_feedback: bool | None = None
    hint: str = ""
    on_reject: Literal["break", "continue"] = "break"
    grading: Literal["default", "custom"] = "default"
    grader_flags: _Flags = None
    accept_score: float = 1
    reject_score: float = 0
    range: str = "-inf +inf"
    max_score: float | Literal["unbounded"] | None = None
    score_aggregation: Literal["pass-fail", "sum", "min"] | None = None
    require_pass: _Flags = None


@dataclass(frozen=True)
class Case:
    name: str
    input: Path
    answer: Path
    rules: Rules
    hidden: bool

    @property
    def files(self) -> tuple[Path, Path]:
        return self.input, self.answer


@dataclass(frozen=True)
class Group:
    name: str
    rules: Rules
    members: list["Group | Case"]

    def cases(self) -> Iterator[Case]:
        for member in self.members:
            yield from member.cases() if isinstance(member, Group) else [member]


class Problem:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.is_package = any((folder / "data" / part).is_dir() for part in ("sample", "secret"))
        self._data = folder / "data" if self.is_package else folder
        self._has_samples = any((self._data / name).is_dir() for name in ("sample", "samples"))
        file = folder / "problem.yaml"
        metadata = _checked(_yaml(file), _Metadata, file)
        self.limits, self.languages = metadata.limits or Limits(), words(metadata.languages)
        self.constants = Constants(metadata.constants)
        self._flags = words(metadata.validator_flags)
        self.kinds = {*words(metadata.type), *words(metadata.validation)}
        if "submit-answer" in self.kinds or (folder / "static_validator").exists():
            raise WorkerFault("Submit-answer problems and static validators are not supported.")
        is_legacy = str(metadata.problem_format_version).startswith("legacy")
        # The drafts of the newer format still scored by testdata.yaml, in the old way.
        self.has_legacy_scoring = is_legacy or any(
            _yaml(path, self.constants).keys() & {"accept_score", "grader_flags", "on_reject"}
            for path in self._data.rglob("testdata.yaml")
        )
        is_default = metadata.validation == "default" or (
            is_legacy and self.is_package and file.exists() and not metadata.validation
        )
        self.validators = [] if is_default else self.programs("output_validator")
        if not self.validators and self.kinds & {"custom", "interactive", "multi-pass"}:
            raise WorkerFault(f"{folder} needs an output validator, and has none.")
        self.root = self._group(self._data, {})
        self.cases = list(self.root.cases())
        if not self.cases:
            raise WorkerFault(f"{folder} has no .in files with .ans or .out files.")

    def programs(self, kind: str) -> list[Path]:
        """Each is a file, or a folder of one program's files."""
        if (single := self.folder / kind).is_dir() and any(map(Path.is_file, _entries(single))):
            return [single]
        return [*_entries(single), *_entries(self.folder / f"{kind}s")]

    def validator_flags(self, case: Case) -> list[str]:
        rules = case.rules
        return [*self._flags, *words(rules.output_validator_args or rules.output_validator_flags)]

    def content(self, path: Path) -> bytes:
        """A package's files are exact. A plain folder's may have been written on Windows."""
        return path.read_bytes() if self.is_package else as_unix_text(path.read_bytes())

    def _group(self, folder: Path, inherited: dict[str, Any]) -> Group:
        own = {name: value for name, value in inherited.items() if name not in _NOT_INHERITED}
        for file in (folder / "testdata.yaml", folder / "test_group.yaml"):
            own |= _yaml(file, self.constants)
            if isinstance(scoring := own.pop("scoring", None), dict):
                own |= {_OLDER_NAMES.get(key, str(key)): value for key, value in scoring.items()}
        members: list[Group | Case] = []
        for path in _entries(folder) if self.is_package else sorted(_entries(folder), key=_natural):
            is_data = not (self.is_package and folder == self._data) or path.name in (
                "sample",
                "secret",
            )
            if path.is_dir() and is_data and path.suffix != ".files":
                if (group := self._group(path, own)).members:
                    members.append(group)
            elif path.suffix == ".in" and path.is_file():
                members.append(self._case(path, own))
        name = folder.relative_to(self._data).as_posix()
        return Group(name, _checked(own, Rules, folder), members)

    def _case(self, path: Path, inherited: dict[str, Any]) -> Case:
        answers = [path.with_suffix(suffix) for suffix in (".ans", ".out")]
        if (answer := next(filter(Path.is_file, answers), None)) is None:
            raise WorkerFault(f"{path} has no .ans or .out file.")
        rules = _checked(
            inherited | _yaml(file := path.with_suffix(".yaml"), self.constants), Rules, file
        )
        name = path.relative_to(self._data).with_suffix("")
        hidden = is_hidden(name.parts)
        if self.is_package or self._has_samples:
            hidden = name.parts[0] not in ("sample", "samples")
        if rules.full_feedback is not None:
            hidden = not rules.full_feedback
        return Case(name.as_posix(), path, answer, rules, hidden)


def words(flags: _Flags | list[str]) -> list[str]:
    return flags.split() if isinstance(flags, str) else list(map(str, flags or ()))


def _entries(folder: Path) -> list[Path]:
    entries = sorted(folder.glob("[!.]*"))
    for path in entries:
        # A case that was skipped in silence would change the marks.
        if not path.exists():
            raise WorkerFault(f"{path} is a link that leads nowhere. It may need --expose.")
    return entries


def _natural(path: Path) -> list[str]:
    """So that 2 comes before 10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", path.name)]


def _yaml(file: Path, constants: Constants | None = None) -> dict[str, Any]:
    if not file.is_file():
        return {}
    try:
        content = yaml.safe_load(
            constants.fill(file.read_bytes()) if constants else file.read_bytes()
        )
    except yaml.YAMLError as error:
        raise WorkerFault(f"{file} is not YAML: {' '.join(str(error).split())}") from None
    return _checked(content or {}, dict[str, Any], file)


def _checked(content: object, kind: type[T], source: Path) -> T:
    try:
        return msgspec.convert(content, kind, strict=False)
    except msgspec.ValidationError as error:
        raise WorkerFault(f"The settings in {source} are wrong: {error}.") from None
