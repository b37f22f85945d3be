"""A package's own programs. They are trusted as the grader is, and run in the grader's sandbox."""

import math
import os
import select
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO

from checkerq.worker.faults import Ungradable, WorkerFault
from checkerq.worker.ready import answers, languages
from checkerq.worker.ready.cases.problem import Problem
from checkerq.worker.ready.cases.scoring import CODES, Judgement
from checkerq.worker.ready.report import ACCEPTED, WRONG_ANSWER, clip
from checkerq.worker.ready.settings import Settings

ACCEPT_STATUS, REJECT_STATUS = 42, 43
_BUILD_SECONDS = 300


class Tool:
    """It is built once, and again when its source changes."""

    def __init__(self, path: Path, problem: Problem, settings: Settings) -> None:
        top = path if path.is_dir() else path.parent
        files = answers.files_in(path) if path.is_dir() else [Path(path.name)]
        self._path, self._settings = path, settings
        self._folder = settings.cached(
            [*(top / file for file in files), *problem.folder.glob("problem.yaml")]
        )
        if not self._folder.exists():
            draft = Path(tempfile.mkdtemp(dir=settings.cache))
            try:
                problem.constants.copy(top, files, draft)
                self._build(draft)
                # Another job may have finished the same build first.
                with suppress(OSError):
                    draft.rename(self._folder)
            finally:
                shutil.rmtree(draft, ignore_errors=True)
        self._argv = ["./run"]
        if not (self._folder / "run").is_file():
            source = self._source(self._folder)
            self._argv = source.command(source.language.run, settings.memory_limit)

    def start(
        self, arguments: Sequence[object], stdin: int | IO[bytes], stdout: int
    ) -> "subprocess.Popen[bytes]":
        argv = [*self._argv, *map(str, arguments)]
        env = os.environ | {"PATH": _search_path(), "PYTHONDONTWRITEBYTECODE": "1"}
        # SIGPIPE stays ignored, so that an answer that stops reading does not kill a validator.
        return subprocess.Popen(
            argv, cwd=self._folder, env=env, stdin=stdin, stdout=stdout, restore_signals=False
        )

    def _build(self, folder: Path) -> None:
        scripts = [path for path in (folder / "build", folder / "run") if path.is_file()]
        for script in scripts:
            script.chmod(0o755)
        env = os.environ | {"PATH": _search_path()}
        argv = ["./build"] if folder / "build" in scripts else []
        if not scripts:
            source = self._source(folder)
            argv = source.command(source.language.compile, self._settings.memory_limit)
            env |= source.language.env
        if not argv:
            return
        built = subprocess.run(
            argv, cwd=folder, env=env, capture_output=True, timeout=_BUILD_SECONDS, check=False
        )
        if built.returncode:
            raise WorkerFault(f"{self._path} does not build: {clip(built.stderr, 1000)}")

    def _source(self, folder: Path) -> languages.Source:
        source = languages.source_in(folder, self._settings.languages)
        if source is None or source.language.name not in self._settings.installed:
            raise WorkerFault(f"{self._path} is in no language that this worker can run.")
        return source


def status_of(process: "subprocess.Popen[bytes]", seconds: float) -> int:
    if process.returncode is not None:
        return process.returncode
    exited = os.pidfd_open(process.pid)
    try:
        # Popen.wait with a timeout polls, which would add milliseconds to every case.
        if not select.select([exited], [], [], seconds)[0]:
            process.kill()
            raise Ungradable("bad_grader", f"The validator ran for more than {seconds:g} seconds.")
    finally:
        os.close(exited)
    return process.wait()


def judgement_of(status: int, feedback: Path) -> Judgement:
    if status == REJECT_STATUS:
        return Judgement(WRONG_ANSWER)
    if status != ACCEPT_STATUS:
        print(message(feedback, "judgemessage.txt"), file=sys.stderr)
        raise Ungradable("bad_grader", f"The validator exited with {status}, not 42 or 43.")
    score, multiplier = (
        _number(feedback / f"{name}.txt") for name in ("score", "score_multiplier")
    )
    if multiplier is not None and not 0 <= multiplier <= 1:
        raise Ungradable("bad_grader", "The validator's score_multiplier.txt is not from 0 to 1.")
    return Judgement(ACCEPTED, score, multiplier)


def message(feedback: Path, name: str) -> str:
    return clip((feedback / name).read_bytes()).strip() if (feedback / name).is_file() else ""


def grade_group(tool: Tool, results: Sequence[Judgement], flags: list[str]) -> Judgement:
    codes = {verdict: code for code, verdict in CODES.items()}
    lines = "".join(f"{codes[result.verdict]} {result.score or 0}\n" for result in results)
    process = tool.start(flags, subprocess.PIPE, subprocess.PIPE)
    match process.communicate(lines.encode())[0].decode(errors="replace").split():
        case [code, number] if code in CODES and not process.returncode:
            with suppress(ValueError):
                if math.isfinite(score := float(number)):
                    return Judgement(CODES[code], score)
    raise Ungradable("bad_grader", "The package's grader gave no verdict and score.")


def _number(file: Path) -> float | None:
    if not file.is_file():
        return None
    with suppress(ValueError):
        if math.isfinite(number := float(file.read_bytes())):
            return number
    raise Ungradable("bad_grader", f"The validator's {file.name} is not a number.")


def _search_path() -> str:
    return os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
