"""EvalAI challenges on disk. They are looked up for each job, so a change needs no restart."""

import json
from dataclasses import replace
from pathlib import Path

from checkerq.client import Submission
from checkerq.worker import challenge_config
from checkerq.worker.challenge_config import ChallengeConfig, Visibility, queue_word
from checkerq.worker.evalai import SplitRule
from checkerq.worker.faults import Ungradable, WorkerFault
from checkerq.worker.graders import Program, in_python

_SCRIPTS = (
    "evaluation_script/__init__.py",
    "evaluation_script/main.py",
    "evaluation_script.py",
    "__init__.py",
    "evaluate.py",
    "main.py",
)


class Challenge:
    """A challenge's folder, or its script with `annotations` beside it."""

    def __init__(self, path: Path) -> None:
        self._path = path.resolve()
        self._folder = self._path if self._path.is_dir() else self._path.parent

    def program(self, submission: Submission) -> Program:
        phase = _name_of(submission, "phase")
        if (count := len(submission.files)) != 1:
            raise Ungradable("bad_submission", f"The submission must have one file, not {count}.")
        if config := self._config():
            return self._configured(config, phase)
        program = self._run("evalai", phase, self._annotations(phase))
        if not any(self._folder.glob("annotations/[!.]*")):
            return replace(program, lacks=f"The challenge {self._folder.name} has no annotations.")
        return program

    def test_program(self) -> Program:
        program = self._run("load")
        if (config := self._config()) is None:
            return program
        for phase in config.phases:
            config.annotations(phase)
        return replace(
            program,
            reads=[config.path.parent],
            private_errors=any(phase.entry.disable_logs for phase in config.phases),
        )

    def _config(self) -> ChallengeConfig | None:
        path = challenge_config.find(self._folder)
        return challenge_config.load(path) if path else None

    def _configured(self, config: ChallengeConfig, name: str) -> Program:
        if (phase := config.phase(name)) is None:
            raise Ungradable("bad_submission", f"The challenge has no phase {name!r}.")
        annotations = config.annotations(phase)
        files = [annotations.resolve()] if annotations else []
        rules = {
            split.codename: SplitRule(split.visibility is Visibility.HOST, split.metric)
            for split in phase.splits
        }
        program = self._run("evalai", phase.codename, str(annotations or ""), json.dumps(rules))
        lack = f"{config.path}: the phase {phase.codename!r} has no test_annotation_file."
        return replace(
            program,
            reads=[config.path.parent, *files],
            needs=[*program.needs, *files],
            lacks="" if annotations else lack,
            private_output=phase.entry.disable_logs,
            private_errors=phase.entry.disable_logs,
            private_warnings=True,
        )

    def _run(self, mode: str, *extra: str) -> Program:
        choices = [self._path, *(self._path / name for name in _SCRIPTS)]
        if (script := next(filter(Path.is_file, choices), None)) is None:
            raise WorkerFault(f"The challenge {self._path.name} has none of {', '.join(_SCRIPTS)}.")
        program = in_python(mode, script.parent, str(script), "evaluate", *extra)
        return replace(program, reads=[self._folder])

    def _annotations(self, phase: str) -> str:
        files = sorted(self._folder.glob("annotations/[!.]*"))
        names = (phase, f"test_annotations_{phase}split")
        fitting = [f for f in files if f.stem in names or f.name.partition(".")[0] in names]
        if fitting:
            return str(fitting[0])
        shared = [file for file in files if file.name.partition(".")[0] == "default"]
        return str(shared[0]) if shared else ""


class Challenges:
    """A folder of challenges, each in a folder of its name."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder.resolve()

    def program(self, submission: Submission) -> Program:
        name = _name_of(submission, "challenge")
        # The name is compared with the folder's entries, so that it is never used as a path.
        entries = [e for e in self._entries() if name in (e.name, queue_word(e.name))]
        if entries:
            return Challenge(min(entries, key=lambda e: e.name != name)).program(submission)
        raise WorkerFault(f"This worker has no challenge named {name!r}.")

    def test_program(self) -> Program:
        # Loading a function that is always there tests the interpreter.
        return replace(in_python("load", None, "os", "getpid"), needs=[self._folder])

    def problems(self) -> list[str]:
        """They are not part of the self-test, so that one challenge cannot hold up the others."""
        found = []
        for entry in self._entries():
            try:
                Challenge(entry).test_program()
            except WorkerFault as fault:
                found.append(f"The challenge {entry.name} is not ready. {fault}")
        return found

    def _entries(self) -> list[Path]:
        return sorted(filter(Path.is_dir, self._folder.glob("[!.]*")))


def _name_of(submission: Submission, what: str) -> str:
    # The queue's name wins, because an account can be confined to queues but not to payloads.
    match submission.queue.split("."):
        case ["submission", challenge, phase]:
            return challenge if what == "challenge" else phase
    name = submission.payload.get(what) if isinstance(submission.payload, dict) else None
    if isinstance(name, str | int) and 0 < len(str(name)) <= 255 and str(name).isprintable():
        return str(name)
    raise Ungradable(
        "bad_submission",
        f"Name the {what} in the payload, or use a queue named submission.CHALLENGE.PHASE.",
    )
