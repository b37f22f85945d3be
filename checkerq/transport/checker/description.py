"""The names and replies of the Checker API's operations."""

from checkerq.transport.checker import schemas
from checkerq.transport.checker.api import DOCUMENT_PART
from checkerq.transport.checker.submissions import IDEMPOTENCY_KEY
from checkerq.transport.shared.description import (
    BINARY,
    INTEGER,
    TEXT,
    Description,
    Operation,
    Operations,
    Reply,
    array,
    described,
    done,
    either,
    ok,
    record,
    with_files,
)
from checkerq.transport.shared.home import home_operation
from checkerq.transport.shared.jsonapi import MEDIA_TYPES

_QUEUE, _SUBMISSION = "/queue/{queue_name}", "/submission/{submission_id}"
_PATTERN = "A queue's name, or a pattern in which * stands for any text."
_TOKEN = "The token that came with the lease."


def describe() -> Description:
    parts = (_submitting, _checking, _following, _marks, _queues, _subscriptions, _project)
    operations = {"GET /": home_operation("get_home")}
    for part in parts:
        operations |= part()
    about = "The Checker API: submit work, lease it, and read results and marks."
    return Description("checker", about, operations, MEDIA_TYPES)


def _submitting() -> Operations:
    submission = schemas.submission()
    key = described(IDEMPOTENCY_KEY.definition, "A repeat with this key returns the first one.")
    return {
        f"POST {_QUEUE}/submission": Operation(
            "submit",
            "Submit work to a queue",
            {201: Reply("The submission is stored.", submission, location="The submission.")},
            body="NewSubmission",
            multipart=lambda body: with_files("SubmissionWithFiles", {DOCUMENT_PART: body}),
            headers={"Idempotency-Key": key},
            notes={
                "type": "The problem type.",
                "payload": "Any JSON value. The checker is given it unchanged.",
                "owner": "Whose work it is. Owners take turns, and each has a mark.",
                "priority": "A higher one is served first.",
                "supersede_key": "Unfinished work with the same key is withdrawn.",
                "callback": "A URL that is sent the finished submission.",
                "reject_if_unrunnable": "Refuse it if no checker meets its requirements.",
                "exempt": "Staff may set it, to pass the queue's dates and limits.",
            },
        ),
        "POST /upload-check": Operation(
            "check_upload",
            "Ask whether files of these sizes would be taken",
            {204: Reply("They would be taken.")},
            body="PlannedUpload",
        ),
        f"GET {_SUBMISSION}": Operation(
            "get_submission",
            "Read a submission and its result",
            ok(submission),
            notes={"wait": "Wait up to this many seconds for it to finish."},
        ),
        f"DELETE {_SUBMISSION}": Operation("cancel_submission", "Cancel a submission", done()),
        f"GET {_QUEUE}/submission": Operation(
            "list_submissions", "List a queue's submissions", ok(schemas.submission_page())
        ),
    }


def _checking() -> Operations:
    update = Operation(
        "update_submission",
        "Post a result, extend a lease, or hand the submission back",
        done(),
        body="SubmissionUpdate",
        multipart=lambda body: with_files("ResultWithFiles", {DOCUMENT_PART: body}),
        notes={
            "result": "Any JSON value. It goes with the state SUCCESS or ERROR.",
            "private": "A part of the result that only staff may see.",
            "private_files": "The names of the result's files that only staff may see.",
            "lease": _TOKEN,
            "seconds": "Extend the lease to this long from now.",
            "expires": "Extend the lease to this Unix time.",
            "expiration": "The same as expires.",
            "error": "With the state PENDING, why the attempt failed.",
        },
    )
    leased = Reply("Work was leased.", schemas.lease(), location="The first submission.")
    return {
        f"POST {_QUEUE}/lease": Operation(
            "lease",
            "Take submissions to check",
            {201: leased, 204: Reply("No work is waiting.")},
            body="LeaseTerms",
            notes={
                "queue_name": _PATTERN,
                "wait": "Wait up to this many seconds for work.",
                "seconds": "How long the lease lasts.",
                "count": "The most submissions to take.",
                "heartbeat": "In place of seconds, the time between this checker's heartbeats.",
                "checker": "This checker's name.",
            },
        ),
        f"PATCH {_SUBMISSION}": update,
        f"PUT {_SUBMISSION}": update._replace(name="put_submission", auxiliary=True),
        "POST /heartbeat": Operation(
            "send_heartbeat", "Keep a checker's leases", ok(schemas.lost_leases()), "Heartbeat"
        ),
        "GET /checker": Operation("list_checkers", "List checkers", ok(schemas.checker_page())),
    }


def _following() -> Operations:
    events = Reply("Server-sent events.", media={"text/event-stream": TEXT})
    return {
        f"POST {_SUBMISSION}/progress": Operation(
            "post_progress", "Report a step", done(), "NewProgressEvent", notes={"lease": _TOKEN}
        ),
        f"GET {_SUBMISSION}/progress": Operation(
            "get_progress",
            "Read a submission's progress",
            ok(schemas.progress_events()),
            notes={
                "after": "How many events to skip.",
                "wait": "Wait up to this many seconds for an event.",
            },
        ),
        "GET /progress/{submission_id}": Operation(
            "follow_progress",
            "Follow a progress_url, as events or as a WebSocket",
            {200: events},
            headers={"Last-Event-ID": described(TEXT, "The id of the last event that was read.")},
        ),
        "GET /file/{submission_id}/{file_id}/{name}": Operation(
            "download_file",
            "Follow a file's url",
            {200: Reply("The file.", media={"application/octet-stream": BINARY})},
        ),
    }


def _marks() -> Operations:
    marks = Reply(
        "Marks for a queue, or a Gradebook for a pattern. A request with no parameters reads the "
        "Queue whose name ends in /marks, if there is one. For CSV, accept text/csv.",
        either(schemas.marks(), schemas.gradebook(), schemas.queue()),
        media={"text/csv": TEXT},
    )
    regrades = record(
        "Regrades",
        "The submissions that were made, or in a dry run how many would be.",
        {"count": INTEGER, "ids": array(TEXT)},
        {"removed": described(INTEGER, "In a dry run, how many marks have no submission left.")},
    )
    return {
        f"GET {_QUEUE}/marks": Operation(
            "get_marks",
            "Read each owner's mark",
            {200: marks},
            notes={
                "queue_name": _PATTERN,
                "by": "Rank by the number in the result that has this name.",
                "use_rank_by": "Whether the queue's rank_by applies when by is not given.",
                "tests": "Whether to say which tests passed.",
            },
            # A generated client would parse the CSV as JSON.
            unlisted=["format"],
        ),
        f"POST {_QUEUE}/regrade": Operation(
            "regrade",
            "Grade finished submissions again",
            {
                200: Reply("It was a dry run, or nothing was selected.", regrades),
                201: Reply("The regrades are stored.", regrades),
            },
            body="RegradeSelection",
        ),
    }


def _queues() -> Operations:
    update = Operation(
        "update_queue", "Change a queue's settings. Null resets one", done(), "QueueChanges"
    )
    delete = Operation("delete_queue", "Delete a queue and all that it holds", done())
    return {
        "GET /queue": Operation(
            "list_queues",
            "List queues",
            ok(schemas.queue_page()),
            notes={"marker": "The last name on the previous page."},
        ),
        f"GET {_QUEUE}": Operation("get_queue", "Read a queue", ok(schemas.queue())),
        f"PATCH {_QUEUE}": update,
        f"DELETE {_QUEUE}": delete,
        f"DELETE {_QUEUE}/submission": Operation("purge_queue", "Empty a queue", done()),
        f"PATCH {_QUEUE}/marks": update._replace(name="update_queue_named_marks", auxiliary=True),
        f"DELETE {_QUEUE}/marks": delete._replace(name="delete_queue_named_marks", auxiliary=True),
    }


def _subscriptions() -> Operations:
    subscription = schemas.subscription()
    listing = record(
        "SubscriptionList", "A queue's subscriptions.", {"subscriptions": array(subscription)}
    )
    made = Reply("The subscription is stored.", subscription, location="The subscription.")
    update = Operation(
        "update_subscription", "Change a subscription", done(), "SubscriptionChanges"
    )
    many = f"{_QUEUE}/subscription"
    one = f"{many}/{{subscription_id}}"
    return {
        f"GET {many}": Operation("list_subscriptions", "List subscriptions", ok(listing)),
        f"POST {many}": Operation(
            "subscribe", "Subscribe to a queue's work", {201: made}, "NewSubscription"
        ),
        f"GET {one}": Operation("get_subscription", "Read a subscription", ok(subscription)),
        f"PATCH {one}": update,
        f"PUT {one}": update._replace(name="put_subscription", auxiliary=True),
        f"DELETE {one}": Operation("unsubscribe", "Delete a subscription", done()),
    }


def _project() -> Operations:
    key = ok(record("SigningKey", "The key that signs the project's webhooks.", {"key": TEXT}))
    count = record("Resent", "How many will be sent again.", {"resent": INTEGER})
    resent = {202: Reply("They will be sent again.", count)}
    return {
        "GET /project": Operation(
            "get_own_project", "Read the caller's project", ok(schemas.project())
        ),
        "PATCH /project": Operation(
            "update_own_project", "Set the project's events queue", done(), "ProjectChanges"
        ),
        "GET /project/signing-key": Operation("get_signing_key", "Read the signing key", key),
        "POST /project/signing-key": Operation(
            "rotate_signing_key", "Replace the signing key", key
        ),
        "GET /delivery": Operation(
            "list_deliveries", "List failed or pending deliveries", ok(schemas.delivery_list())
        ),
        "POST /delivery/resend": Operation("resend_failed", "Resend failed deliveries", resent),
        f"POST {_SUBMISSION}/resend": Operation("resend", "Resend a submission's result", resent),
        "POST /erasure": Operation(
            "erase_owner",
            "Erase one owner's work from all the project's queues",
            {
                200: Reply("It was a dry run.", schemas.erasure_preview()),
                202: Reply("The erasure has begun.", schemas.erasure(), location="The erasure."),
            },
            body="NewErasure",
        ),
        "GET /erasure/{erasure_id}": Operation(
            "get_erasure", "Follow an erasure", ok(schemas.erasure())
        ),
    }
