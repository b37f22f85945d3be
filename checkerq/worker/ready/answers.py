"""Puts a submission's files as the tests expect them, and runs programs on them."""

import shutil
import tempfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from checkerq.worker.faults import Ungradable, WorkerFault
from checkerq.worker.job import Job
from checkerq.worker.ready import archives, signs
from checkerq.worker.ready.report import Mistake, Report, clip, failure_of
from checkerq.worker.ready.settings import Settings
from checkerq.worker.runs import client
from checkerq.worker.runs.records import MAX_SECONDS, Request, Run

_MAX_NOTES = 10
_RESERVED_SHARE, _MOST_RESERVED = 0.2, 15.0
_NO_PROGRAM_STATUSES = (126, 127)


def new_folder() -> Path:
    """It is in the job's TMPDIR, so it is removed with the job."""
    return Path(tempfile.mkdtemp()).resolve()


def gather(
    job: Job,
    settings: Settings,
    report: Report,
    name_for: Callable[[str], str | None] = lambda _: None,
    expected: Sequence[str] = (),
) -> Path:
    """Return the folder of the answer's files.

    `name_for` names an answer that came as text. `expected` adds to the names of --answer-file.
    """
    folder, wanted = Path.cwd(), settings.answer_files or expected
    notes = [
        f"The file {name!r} was saved as {str(path.relative_to(folder))!r}."
        for name, path in job.files.items()
        if name != str(path.relative_to(folder))
    ]
    for path in files_in(folder):
        if archives.is_clutter(path.as_posix()):
            (folder / path).unlink()
    if not job.files:
        _save_text(job, folder, settings, name_for)
    if len(files := files_in(folder)) == 1 and archives.is_archive(files[0].name):
        archive, folder = folder / files[0], new_folder()
        try:
            notes += archives.unpack(archive, folder, settings.disk_limit)
        except archives.BadArchive as error:
            raise Mistake(f"{archive.name} cannot be unpacked: {error}.") from None
    report.notes += notes[:_MAX_NOTES]
    if len(notes) > _MAX_NOTES:
        report.notes.append(f"Other files renamed or left out: {len(notes) - _MAX_NOTES}.")
    if not (files := files_in(folder)):
        raise Mistake("The submission has no files.")
    folder = _without_wrapping(folder, files, wanted)
    files = files_in(folder)
    if len(wanted) == len(files) == 1 and files[0].suffix == Path(wanted[0]).suffix:
        # Answers collected in one folder are named after their learners.
        (folder / wanted[0]).parent.mkdir(parents=True, exist_ok=True)
        (folder / files[0]).rename(folder / wanted[0])
        if str(files[0]) != wanted[0]:
            report.notes.append(f"The file {str(files[0])!r} was graded as {wanted[0]!r}.")
    if missing := [name for name in settings.answer_files if not (folder / name).exists()]:
        found = clip(", ".join(map(str, files)), 500)
        raise Mistake(f"The submission lacks {', '.join(missing)}. It has {found}.")
    return folder


def files_in(folder: Path) -> list[Path]:
    return sorted(path.relative_to(folder) for path in folder.rglob("*") if path.is_file())


def overlay(source: Path, names: Iterable[Path], target: Path) -> None:
    """Copy files over whatever is in their way."""
    for name in names:
        for parent in reversed(name.parents[:-1]):
            if (target / parent).is_file():
                (target / parent).unlink()
        if (target / name).is_dir():
            shutil.rmtree(target / name)
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source / name, target / name)
        (target / name).chmod(0o755 if (source / name).stat().st_mode & 0o100 else 0o644)


def seconds_left(job: Job) -> float:
    """The time that runs may take, if the job is still to end with a result."""
    left = min(job.time_left, MAX_SECONDS / 4)
    return max(left - min(left * _RESERVED_SHARE, _MOST_RESERVED), 0.05)


def whole_suite(job: Job, settings: Settings, argv: Sequence[str], **more: Any) -> Request:
    """A request for a run in which tests and answer share a sandbox."""
    left = seconds_left(job)
    cpu_time = settings.test_time_limit or left
    env = {**settings.env, **more.pop("env", {})}
    wall_time = min(2 * cpu_time + 1, left)
    # The job's own limit is elapsed time, and an endless loop must be stopped before that.
    return Request(
        argv=argv, time_limit=cpu_time, wall_time_limit=wall_time, cut_off=left, env=env, **more
    )


def start(job: Job, request: Request, stdin: int, stdout: int | None = None) -> client.Running:
    return client.Running(job._paths.run_socket, request, stdin, stdout)


def run(job: Job, request: Request, stdin: client.Input = b"") -> Run:
    return client.run(job._paths.run_socket, request, stdin)


def keep_output(job: Job, run: Run) -> None:
    for name, data in (("tests-stdout.txt", run.stdout), ("tests-stderr.txt", run.stderr)):
        if data:
            job.attach(name, clip(data, 256 << 10), private=True)


def require_program(job: Job, settings: Settings, program: str) -> None:
    argv = ["/bin/sh", "-c", 'test -x "$(command -v "$0")"', program]
    folder = str(new_folder())
    if not run(job, whole_suite(job, settings, argv, folder=folder, reads=settings.reads)).ok:
        raise WorkerFault(f"{program} cannot be run in the sandbox. It may need --toolchain.")


def blame(run: Run, submitted: Sequence[Path], lacking: str) -> Exception:
    """Why a suite left no report. It is the learner's mistake only if there is a sign of that."""
    if run.limit and (failure := failure_of(run)):
        return Mistake(failure[1], failure[0])
    output = clip(run.stdout, 1 << 20) + "\n" + clip(run.stderr, 1 << 20)
    if run.status in _NO_PROGRAM_STATUSES:
        return WorkerFault(f"A program that the tests need is missing (status {run.status}).")
    if lines := signs.of_mistake(output, submitted):
        return Mistake("\n".join(lines))
    return Ungradable("no_result", f"{lacking} (exit status {run.status}).")


def _save_text(
    job: Job, folder: Path, settings: Settings, name_for: Callable[[str], str | None]
) -> None:
    if job.type == "coderesponse":
        data = job.answer
    elif isinstance(job.payload, str):
        data = job.payload.encode()
    else:
        return
    name = next(iter(settings.answer_files), None) or name_for(data.decode(errors="replace"))
    if name is None:
        raise Ungradable("bad_grader", "The answer came as text, so it needs --answer-file.")
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / name).write_bytes(data)


def _without_wrapping(folder: Path, files: Sequence[Path], wanted: Sequence[str]) -> Path:
    """Compressing a folder puts the folder itself into the archive."""
    tops = {Path(name).parts[0].removesuffix(".py") for name in wanted} | {"src"}
    while len({file.parts[0] for file in files}) == 1 and len(files[0].parts) > 1:
        top = files[0].parts[0]
        is_doubled = all(file.parts[1:2] == (top,) and len(file.parts) > 2 for file in files)
        holds_own_name = Path(top, f"{top}.py") in files and Path(top, "__init__.py") not in files
        if top in tops and not (is_doubled or holds_own_name):
            break
        folder, files = folder / top, [file.relative_to(top) for file in files]
    return folder
