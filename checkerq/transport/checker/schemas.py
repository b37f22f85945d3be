"""The schemas of the Checker API's replies."""

from checkerq.config import GradingSettings
from checkerq.grading import progress
from checkerq.grading.policy import ORDER, PICK, Policy, policy_fields
from checkerq.grading.view import State
from checkerq.model import Ending, Reason
from checkerq.transport.shared.description import (
    ANY,
    BOOLEAN,
    INTEGER,
    NUMBER,
    SECONDS,
    SIZE,
    TEXT,
    TIME,
    array,
    described,
    either,
    mapping,
    record,
    word,
)
from checkerq.validation import Definition, named, or_null

Fields = dict[str, Definition]

STATE = named("State", {"type": "string", "enum": [str(state) for state in State]})
_OPTIONAL_SETTINGS = (
    *("max_run_seconds", "opens", "closes", "rank_by"),
    *("max_submissions", "max_submissions_per_day", "max_submissions_per_month"),
    "submission_pause",
)


def submission() -> Definition:
    always, sometimes = _whole()
    always["progress_url"] = described(TEXT, "A signed link to the progress events.")
    sometimes |= {
        "private": described(ANY, "The part of the result that only staff see."),
        "private_files": array(_file()),
        "position": described(INTEGER, "While it waits, its place in line."),
        "estimated_wait": SECONDS,
        "waiting": _wait_reason(),
    }
    return record("Submission", "A submission, and its result once it has one.", always, sometimes)


def lease() -> Definition:
    always, sometimes = _whole()
    always["lease"] = described(TEXT, "The token to send with each update.")
    always |= {name: sometimes.pop(name) for name in ("checker", "leased", "expires")}
    held = record("LeasedSubmission", "A submission that the caller holds.", always, sometimes)
    return record("Lease", "The submissions that were leased.", {"submissions": array(held)})


def submission_page() -> Definition:
    always, sometimes = _summary()
    sometimes["replaced"] = word(["regrade", "resubmission"])
    about = "A submission without its payload, result and files."
    row = record("SubmissionSummary", about, always, sometimes)
    marker = described(or_null(TEXT), "Selects the next page. It is null on the last.")
    return record(
        "SubmissionPage", "A page of submissions.", {"submissions": array(row), "marker": marker}
    )


def _summary() -> tuple[Fields, Fields]:
    attempt = record(
        "Attempt",
        "A lease that has ended.",
        {"checker": TEXT, "started": TIME, "ended": TIME, "ending": word(Ending)},
        {"error": TEXT},
    )
    always = {
        "id": TEXT,
        "type": TEXT,
        "url": TEXT,
        "queue": TEXT,
        "state": STATE,
        "enqueued": TIME,
        "enqueue": described(TIME, "The same as enqueued."),
        "priority": INTEGER,
        "failures": described(INTEGER, "How many of its attempts it has used up."),
    }
    sometimes = {
        "owner": TEXT,
        "revision": TEXT,
        "requires": named("StoredRequirements", mapping(ANY)),
        "regrade_of": described(TEXT, "The id of the submission that this one regrades."),
        "regraded_as": described(TEXT, "The id of this submission's regrade."),
        "submitted": described(TIME, "For a regrade, the Unix time of its original."),
        "checker": described(TEXT, "The name of the checker that holds it."),
        "leased": described(TIME, "The Unix time at which the lease began."),
        "expires": described(TIME, "The Unix time at which the lease ends."),
        "deadline": described(TIME, "The Unix time beyond which the lease cannot be extended."),
        "attempts": array(attempt),
        "finished": TIME,
        "kept_until": TIME,
        "score": NUMBER,
        "max_score": NUMBER,
        "reason": word(Reason),
        "deliveries": array(_delivery("Delivery", {})),
    }
    return always, sometimes


def _whole() -> tuple[Fields, Fields]:
    always, sometimes = _summary()
    files = array(_file())
    sometimes |= {"result": ANY, "files": files, "result_files": files}
    return always | {"payload": ANY}, sometimes


def _file() -> Definition:
    url = described(TEXT, "A signed link, which needs no credentials.")
    about = "A file of a submission or of a result."
    return record("StoredFile", about, {"name": TEXT, "size": SIZE, "sha256": TEXT, "url": url})


def _wait_reason() -> Definition:
    reason = word(["delayed", "suspended", "paused", "no_checker"])
    about = "Why work is not being leased."
    return record("WaitReason", about, {"reason": reason, "description": TEXT})


def _delivery(name: str, subject: Fields) -> Definition:
    always = {
        **subject,
        "kind": TEXT,
        "to": described(TEXT, "The origin of the URL, or the name of the queue."),
        "state": word(["pending", "delivered", "failed"]),
        "tries": INTEGER,
    }
    about = "A callback, an event or a notification."
    return record(name, about, always, {"next_try": TIME, "error": TEXT})


def delivery_list() -> Definition:
    subject = {"submission": or_null(TEXT), "url": or_null(TEXT), "queue": TEXT}
    rows = array(_delivery("ListedDelivery", subject))
    return record("DeliveryList", "Deliveries that have not arrived.", {"deliveries": rows})


def progress_events() -> Definition:
    event = record(
        "ProgressEvent",
        "One step of an attempt.",
        {"command": word(progress.COMMANDS)},
        {"task_id": TEXT, "task_state": word(progress.TASK_STATES)},
    )
    return record("Progress", "The events so far.", {"state": STATE, "events": array(event)})


def queue() -> Definition:
    recent = record(
        "RecentOutcomes",
        "How the queue's latest submissions ended.",
        {"finished": INTEGER, "failed": INTEGER},
        {"failing": described(TEXT, "If the queue is failing, a description of that.")},
    )
    length = described(INTEGER, "How many submissions can be leased now.")
    details = {
        "pending": INTEGER,
        "leased": INTEGER,
        "submitted": INTEGER,
        "settings": _settings(),
        "recent": recent,
        "oldest_wait": SECONDS,
        "waiting": _wait_reason(),
        "states": named("StateCounts", mapping(INTEGER)),
        "exists": BOOLEAN,
    }
    about = "A queue. The optional fields come in a listing, or with detailed=true."
    return record("Queue", about, {"name": TEXT, "url": TEXT, "length": length}, details)


def _settings() -> Definition:
    """A stored setting may be outside today's limits, so only its type is promised."""
    rules = policy_fields(GradingSettings())
    types = {name: {"type": rules[name]["type"]} for name in Policy.__struct_fields__}
    types |= {name: or_null(types[name]) for name in _OPTIONAL_SETTINGS}
    types |= {"pick": PICK, "rank_order": ORDER}
    return record("QueueSettings", "The settings that are in force.", types)


def queue_page() -> Definition:
    about = "A queue whose pool is not answering."
    unreachable = record("UnreachableQueue", about, {"name": TEXT, "url": TEXT, "error": TEXT})
    return record("QueuePage", "A page of queues.", {"queues": array(either(queue(), unreachable))})


def marks() -> Definition:
    always = {"queue": TEXT, "pick": PICK, "marks": array(_mark())}
    return record("Marks", "Each owner's mark on one queue.", always, {"by": TEXT, "order": ORDER})


def gradebook() -> Definition:
    by_queue = named("MarksByQueue", mapping(_mark()))
    row = record("GradebookRow", "One owner's marks.", {"owner": TEXT, "queues": by_queue})
    about = "The marks on all the queues that fit a pattern."
    return record("Gradebook", about, {"queues": array(TEXT), "marks": array(row)})


def _mark() -> Definition:
    always = {
        "owner": TEXT,
        "score": or_null(NUMBER),
        "state": STATE,
        "submitted": TIME,
        "submissions": described(INTEGER, "How many submissions the owner has made."),
        "id": described(TEXT, "The id of the submission that counts."),
    }
    sometimes = {
        "rank": INTEGER,
        "max_score": NUMBER,
        "value": described(NUMBER, "The number that by names."),
        "reason": word(Reason),
        "ungraded": described(INTEGER, "How many of the owner's submissions may still be better."),
        "regraded": BOOLEAN,
        "removed": described(BOOLEAN, "Whether the submission's retention has ended."),
        "revision": TEXT,
        "tests": named("PassedTests", mapping(BOOLEAN)),
    }
    return record("Mark", "One owner's mark on one queue.", always, sometimes)


def checker_page() -> Definition:
    about = "A submission that a checker holds."
    job = record("Job", about, {"id": TEXT, "url": TEXT, "queue": TEXT, "since": TIME})
    always = {
        "name": TEXT,
        "account": TEXT,
        "capabilities": named("StoredCapabilities", mapping(ANY)),
        "queues": array(TEXT),
        "heartbeat": described(or_null(NUMBER), "The seconds between its heartbeats."),
        "last_contact": TIME,
        "present": BOOLEAN,
        "work": array(job),
    }
    sometimes = {
        "unhealthy": described(TEXT, "Why it is taking no work."),
        "more_work": described(INTEGER, "How many jobs are left out of work."),
    }
    checker = record("Checker", "A checker that has been seen lately.", always, sometimes)
    following = {"next": described(TEXT, "The URL of the next page.")}
    return record("CheckerPage", "A page of checkers.", {"checkers": array(checker)}, following)


def lost_leases() -> Definition:
    about = "A lease that was not kept, and why."
    lost = record("LostLease", about, {"id": TEXT, "code": TEXT, "description": TEXT})
    return record("LostLeases", "The leases that were not kept.", {"lost": array(lost)})


def subscription() -> Definition:
    push = record(
        "Push", "How work is sent to a grader.", {}, {"concurrency": INTEGER, "timeout": SECONDS}
    )
    always = dict.fromkeys(("id", "url", "queue-name", "queue-url", "endpoint"), TEXT)
    about = "An endpoint that is told of waiting work, or with push is sent the work."
    return record("Subscription", about, always, {"confirmed": BOOLEAN, "push": push})


def project() -> Definition:
    return record(
        "OwnProject",
        "The caller's project, and its roles there.",
        {"name": TEXT, "roles": array(TEXT), "events_queue": or_null(TEXT)},
        {"state": word(["suspended", "removing"])},
    )


def erasure() -> Definition:
    counts = dict.fromkeys(("submissions", "marks", "events"), INTEGER)
    erased = record("Erased", "What has been erased so far.", counts)
    always = {"id": TEXT, "done": BOOLEAN, "erased": erased, "error": or_null(TEXT)}
    return record("Erasure", "How far the erasure of an owner has come.", always)


def erasure_preview() -> Definition:
    counts = dict.fromkeys(("queues", "submissions", "unfinished", "marks"), INTEGER)
    found = record("OwnersWork", "How much of an owner's work the project holds.", counts)
    return record("ErasurePreview", "What would be erased.", {"found": found})
