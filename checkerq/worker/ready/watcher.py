"""`--xqueue-watcher`: the handlers of an xqueue-watcher."""

import json
import sys
import time
from pathlib import Path
from typing import Any

from checkerq.worker import json_text
from checkerq.worker.faults import Ungradable, WorkerFault
from checkerq.worker.job import Job
from checkerq.worker.ready import answers
from checkerq.worker.ready.report import (
    ACCEPTED,
    WRONG_ANSWER,
    Mistake,
    Report,
    clip,
    failure_of,
    grader,
)
from checkerq.worker.ready.settings import Settings
from checkerq.worker.runs.records import Run


@grader
def grade(job: Job, settings: Settings, report: Report) -> dict[str, Any]:
    files = {name: path.as_uri() for name, path in job.files.items()}
    header = {"submission_id": job.id, "submission_key": ""}
    content = {
        "xqueue_header": json.dumps(header),
        "xqueue_body": _body(job),
        "xqueue_files": json.dumps(files),
    }
    run = _call(job, settings, content)
    answers.keep_output(job, run)
    if run.limit and (failure := failure_of(run)):
        raise Mistake(failure[1], failure[0])
    if not run.ok:
        raise Ungradable("exception", "The handler failed. Staff can read its output.")
    return result_of(json_text.decode(run.stdout, "The handler's reply"), report)


def check(job: Job, text: str) -> list[str]:
    run = _call(job, Settings.parse(text), None)
    if not run.ok:
        raise WorkerFault(clip(run.stderr).strip().rpartition("\n")[2] or "A handler failed.")
    return []


def result_of(reply: object, report: Report) -> dict[str, Any]:
    if not reply:
        raise Ungradable("no_result", "No handler gave a reply.")
    score = reply.get("score") if isinstance(reply, dict) else None
    if not (isinstance(reply, dict) and isinstance(score, int | float) and abs(score) < 1e300):
        raise Ungradable("bad_result", "The handler's reply must have a number as its score.")
    verdict = ACCEPTED if reply.get("correct") else WRONG_ANSWER
    return report.result(verdict, float(score), markup=clip(str(reply.get("msg") or ""), 1 << 19))


def _body(job: Job) -> str:
    if job.type == "xqueue" and isinstance(job.payload, str):
        return job.payload
    payload = job.payload if isinstance(job.payload, dict) else {}
    is_text = job.type == "coderesponse" or len(job.files) == 1
    info = payload.get("student_info") or {
        "anonymous_student_id": job.owner or "",
        "submission_time": time.strftime("%Y%m%d%H%M%S", time.gmtime()),
        "random_seed": 1,
    }
    problem = payload["problem"] if job.type == "coderesponse" else job.payload
    body = {
        "student_response": job.answer.decode(errors="replace") if is_text else "",
        "grader_payload": problem if isinstance(problem, str) else json.dumps(problem),
        "student_info": info if isinstance(info, str) else json.dumps(info),
    }
    return json.dumps(body)


def _call(job: Job, settings: Settings, content: dict[str, str] | None) -> Run:
    script = Path(__file__).with_name("inside") / "call_handlers.py"
    argv = [sys.executable, "-P", "-B", "-c", script.read_text()]
    request = answers.whole_suite(
        job, settings, argv, folder=str(Path.cwd()), reads=settings.reads, keep=False
    )
    return answers.run(
        job, request, json.dumps({"handlers": settings.handlers, "content": content})
    )
