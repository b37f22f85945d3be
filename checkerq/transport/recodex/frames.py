"""Reads the broker protocol's messages. Whatever does not fit raises `Invalid`."""

import re
from collections.abc import Sequence
from enum import StrEnum

from checkerq.errors import Invalid, quoted
from checkerq.grading.progress import Event
from checkerq.model import Record

MAX_FRAMES = 256
MAX_TEXT_BYTES = 4096
JOB_ID = re.compile(r"[!-~]{1,128}")

Headers = tuple[tuple[str, str], ...]


class Eval(Record, frozen=True):
    job_id: str
    headers: Headers
    job_url: str
    result_url: str


class Control(StrEnum):
    STATS = "get-runtime-stats"
    FREEZE = "freeze"
    UNFREEZE = "unfreeze"


class Init(Record, frozen=True):
    hwgroup: str
    headers: Headers
    description: str = ""
    current_job: str | None = None


class Ping(Record, frozen=True):
    pass


class Progress(Record, frozen=True):
    job_id: str
    event: Event


class Verdict(StrEnum):
    OK = "OK"
    FAILED = "FAILED"
    INTERNAL_ERROR = "INTERNAL_ERROR"


class Done(Record, frozen=True):
    job_id: str
    verdict: Verdict
    message: str = ""


def from_client(frames: Sequence[bytes]) -> Eval | Control:
    match _texts(frames):
        case ["eval", job_id, *rest]:
            headers, urls = _split(rest)
            # A worker never answers a job that does not have exactly two URLs.
            if len(urls) != 2 or not all(urls):
                raise Invalid("eval must end with an empty frame and two URLs.")
            return Eval(_job_id(job_id), _headers(headers), urls[0], urls[1])
        case [command] if command in tuple(Control):
            return Control(command)
    raise _unknown(frames)


def from_worker(frames: Sequence[bytes]) -> Init | Ping | Progress | Done:
    if len(frames) == 4 and frames[0] == b"done":
        # The message may quote any program's output, so it is trimmed and never refused.
        job_id, verdict = _texts(frames[1:3])
        return _done(job_id, verdict, frames[3][-MAX_TEXT_BYTES:].decode(errors="replace"))
    match _texts(frames):
        case ["ping"]:
            return Ping()
        case ["init", hwgroup, *rest]:
            headers, more = _split(rest)
            about = dict(_headers(more))
            current = _job_id(about["current_job"]) if about.get("current_job") else None
            return Init(hwgroup, _headers(headers), about.get("description", ""), current)
        case ["progress", job_id, command, *task] if len(task) <= 2:
            return Progress(_job_id(job_id), Event(command, *task))
        case ["done", job_id, verdict]:
            return _done(job_id, verdict)
    raise _unknown(frames)


def _done(job_id: str, verdict: str, message: str = "") -> Done:
    if verdict not in tuple(Verdict):
        raise Invalid(f"done must say {', '.join(Verdict)}, not {quoted(verdict)}.")
    return Done(_job_id(job_id), Verdict(verdict), message)


def _texts(frames: Sequence[bytes]) -> list[str]:
    if len(frames) > MAX_FRAMES or any(len(frame) > MAX_TEXT_BYTES for frame in frames):
        raise Invalid(f"A message may have {MAX_FRAMES} frames of {MAX_TEXT_BYTES} bytes.")
    try:
        return [frame.decode() for frame in frames]
    except UnicodeDecodeError:
        raise Invalid("Frames must be UTF-8.") from None


def _split(texts: list[str]) -> tuple[list[str], list[str]]:
    """What comes before the first empty frame, and after it."""
    at = texts.index("") if "" in texts else len(texts)
    return texts[:at], texts[at + 1 :]


def _headers(texts: list[str]) -> Headers:
    for text in texts:
        if text.find("=") < 1:
            raise Invalid(f"A header must be name=value, not {quoted(text)}.")
    return tuple(text.partition("=")[::2] for text in texts)


def _job_id(text: str) -> str:
    if not JOB_ID.fullmatch(text):
        raise Invalid(f"A job id must be 1 to 128 visible ASCII characters, not {quoted(text)}.")
    return text


def _unknown(frames: Sequence[bytes]) -> Invalid:
    command = frames[0].decode() if frames else ""
    return Invalid(f"There is no command {quoted(command)} of {len(frames)} frames.")
