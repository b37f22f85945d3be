from contextlib import suppress

import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from checkerq.errors import Invalid
from checkerq.grading.requirements import lane_of, unmet
from checkerq.transport.recodex import frames, headers

GOOD = [
    [b"eval", b"id", b"hwgroup=a|b", b"threads=2", b"meta.x=1", b"", b"archive", b"result"],
    [b"init", b"group", b"env=c", b"threads=2", b"", b"description=d", b"current_job=id"],
    [b"progress", b"id", b"TASK", b"task", b"SKIPPED"],
    [b"done", b"id", b"FAILED", b"why"],
    [b"ping"],
    [b"freeze"],
]
ODD = [b"=", b"threads=" + b"9" * 4000, "threads=²".encode(), b"hwgroup=|", b"a=\0", b"x" * 5000]
FRAME = st.sampled_from([f for good in GOOD for f in good] + ODD) | st.binary(max_size=12)


@st.composite
def damaged(draw):
    message = list(draw(st.sampled_from(GOOD)))
    for _ in range(draw(st.integers(0, 3))):
        at = draw(st.integers(0, len(message)))
        message[at : at + draw(st.integers(0, 2))] = draw(st.lists(FRAME, max_size=2))
    return message


@seed(20)
@settings(max_examples=400, deadline=None, database=None)
@given(damaged() | st.lists(FRAME, max_size=8))
def test_any_frames_are_either_usable_or_refused_in_one_log_line(message):
    for parse in (frames.from_client, frames.from_worker):
        try:
            said, complaint = parse(message), ""
        except Invalid as error:
            said, complaint = None, str(error)
        assert complaint.isprintable()
        assert len(complaint) < 1000
        if isinstance(said, frames.Eval):
            pairs = [f"{name}={value}" for name, value in said.headers]
            texts = ["eval", said.job_id, *pairs, "", said.job_url, said.result_url]
            assert [text.encode() for text in texts] == message
            with suppress(Invalid):
                lane_of(headers.requires(said.headers))
        elif isinstance(said, frames.Init):
            assert headers.checker_name(said).isprintable()
        elif isinstance(said, frames.Done | frames.Progress):
            assert said.job_id.encode() == message[1]


@pytest.mark.parametrize(
    ("job", "worker", "missing"),
    [
        ("", "a", []),
        ("hwgroup=b|a", "a", []),
        ("hwgroup=b|c", "a", ["hwgroup"]),
        ("hwgroup=a|b hwgroup=b|c", "a", ["hwgroup"]),
        ("hwgroup=a|b hwgroup=b|c", "b", []),
        ("env=c|go", "a env=c", ["env"]),
        ("env=c env=go", "a env=c", ["env"]),
        ("env=c env=go env=c", "a env=go env=c env=d", []),
        ("threads=9", "a threads=10", []),
        ("threads=10", "a threads=9", ["threads"]),
        ("version=9", "a version=10", ["version"]),
        ("flags=x=1", "a flags=x=1", []),
        ("meta.user=ada", "a", []),
    ],
)
def test_which_headers_a_worker_leaves_unmet(job, worker, missing):
    request = frames.from_client([b"eval", b"id", *job.encode().split(), b"", b"a", b"r"])
    init = frames.from_worker([b"init", *worker.encode().split()])
    assert unmet(lane_of(headers.requires(request.headers)), headers.capabilities(init)) == missing
