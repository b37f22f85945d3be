"""Graders that run real jobs in real sandboxes, with no server and no worker process."""

import base64
import io
import os
import shutil
import subprocess
import tempfile
import threading
import zipfile
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace

import click
import pytest
from hypothesis import settings
from hypothesis import strategies as st

from checkerq.cli.grader_options import GraderOptions, grader_options, set_up
from checkerq.worker.sources import Local
from tests.support.workers import write

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(-1e30, 1e30) | st.text(max_size=8),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3)
    ),
    max_leaves=6,
)


def unavailable(reason):
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def require(*programs):
    if missing := [name for name in programs if not shutil.which(name)]:
        unavailable(f"{missing[0]} is not installed")


@pytest.fixture(scope="session")
def bubblewrap():
    require("bwrap")
    trial = ["bwrap", "--unshare-all", "--ro-bind", "/", "/", "--proc", "/proc", "true"]
    if (tried := subprocess.run(trial, capture_output=True, text=True)).returncode:
        pytest.skip(f"bubblewrap cannot make namespaces here: {tried.stderr.strip()}")


def tree(folder, files):
    for name, content in files.items():
        path = write(folder / name, content if isinstance(content, str) else "")
        if isinstance(content, bytes):
            path.write_bytes(content)
        if path.read_bytes().startswith(b"#!"):
            path.chmod(0o700)
    return folder


def zipped(files):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return data.getvalue()


def cases(pairs, prefix=""):
    return {
        f"{prefix}{name}.{suffix}": text.encode()
        for name, pair in pairs.items()
        for suffix, text in zip(("in", "ans"), pair, strict=True)
    }


class _Recorded(Local):
    def task(self, name, state):
        self.tasks.append((name, state))
        return True


@contextmanager
def grading(*arguments, spares=0):
    """Gives a function that grades a dict of files, or the text of an LMS's answer."""
    parser = click.command()(click.argument("command", nargs=-1)(grader_options(lambda: None)))
    options = parser.make_context("grade", list(map(str, arguments))).params
    with (
        set_up(GraderOptions(**options), spares) as setup,
        tempfile.TemporaryDirectory() as scratch,
    ):

        def grade(answer, payload=None, queue="local"):
            files, kind = {}, "job"
            if isinstance(answer, str):
                student = base64.b64encode(answer.encode()).decode()
                payload, kind = {"student": student, "problem": payload or ""}, "coderesponse"
            else:
                folder = tree(Path(tempfile.mkdtemp(dir=scratch)), answer)
                files = {name: folder / name for name in answer}
            source = _Recorded(files, queue=queue, type=kind, payload=payload, owner="learner-1")
            source.tasks = []
            outcome = setup.runner.grade(source, threading.Event())
            return SimpleNamespace(
                **vars(outcome) | {"result": outcome.document}, tasks=source.tasks
            )

        grade.setup = setup
        yield grade


@pytest.fixture
def grader(bubblewrap):
    with ExitStack() as stack:
        yield lambda *arguments: stack.enter_context(grading(*arguments))


def marks(graded):
    return tuple(graded.result.get(name) for name in ("verdict", "score", "max_score"))


def statuses(tests):
    return {test["name"]: test["status"] for test in tests}


def public_text(graded):
    """All that a learner can read."""
    return repr((graded.result, graded.files, graded.tasks))
