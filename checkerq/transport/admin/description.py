"""The names and replies of the admin API's operations."""

from checkerq.config.settings import UNLIMITED, Quota
from checkerq.core.subscriptions import Style
from checkerq.transport.shared.description import (
    ANY,
    BOOLEAN,
    INTEGER,
    LARGE_INTEGER,
    NUMBER,
    SECONDS,
    SIZE,
    TEXT,
    TIME,
    Description,
    Operation,
    Operations,
    Reply,
    array,
    described,
    done,
    mapping,
    ok,
    record,
    word,
)
from checkerq.transport.shared.home import home_operation
from checkerq.transport.shared.jsonapi import MEDIA_TYPES
from checkerq.validation import Definition, named, or_null

_BY_NAME = {"marker": "The last name on the previous page."}


def describe() -> Description:
    operations = {"GET /": home_operation("get_admin_home")}
    for part in (_accounts, _projects, _quotas, _moves, _oversight):
        operations |= part()
    about = "Accounts, projects, quotas, moves between pools, and the audit trail."
    return Description("admin", about, operations, MEDIA_TYPES)


def _accounts() -> Operations:
    def account(name: str, about: str, **more: Definition) -> Definition:
        always = {
            "name": TEXT,
            "project": TEXT,
            "roles": array(TEXT),
            "queues": described(array(TEXT), "The patterns that it is kept to, if any."),
            "password": described(BOOLEAN, "Whether it has one."),
            "created": TIME,
        }
        return record(name, about, always | more, {"owner": TEXT})

    subscription = record(
        "AccountSubscription",
        "A subscription within an account's reach.",
        {"id": TEXT, "project": TEXT, "queue": TEXT, "style": word(Style), "endpoint": TEXT},
    )
    details = account(
        "AccountDetails",
        "An account, and what would end with it.",
        subscriptions=array(subscription),
        unattributed=described(array(subscription), "Those whose maker is not known."),
        leases=INTEGER,
    )
    keyed = account("AccountWithKey", "An account and its key, which is shown only once.", key=TEXT)
    page = record(
        "AccountPage", "A page of accounts.", {"accounts": array(account("Account", "An account."))}
    )
    return {
        "GET /account": Operation("list_accounts", "List accounts", ok(page), notes=_BY_NAME),
        "POST /account": Operation(
            "add_account", "Add an account", {201: Reply("It is stored.", keyed)}, "NewAccount"
        ),
        "GET /account/{name}": Operation("get_account", "Read an account", ok(details)),
        "POST /account/{name}/rotate": Operation(
            "rotate_account", "Replace an account's key", ok(keyed), "Rotation"
        ),
        "DELETE /account/{name}": Operation(
            "remove_account",
            "Remove an account",
            done(),
            notes={"hand_to": "The account that takes over its subscriptions."},
        ),
    }


def _projects() -> Operations:
    month = record(
        "Month",
        "What a project ran in one month.",
        {"month": TEXT, "jobs": INTEGER, "failed": INTEGER, "run_seconds": NUMBER},
    )
    limits, overrides = _quota_schemas()
    deadline = record(
        "Deadline",
        "A queue that closed during its project's latest suspension, or will if that goes on.",
        {"queue": TEXT, "closes": TIME, "passed": BOOLEAN},
    )
    project = record(
        "Project",
        "A project. What it holds and uses is left out with detailed=false.",
        {"name": TEXT, "state": word(["active", "suspended", "removing"])},
        {
            "suspended": TIME,
            "reason": described(TEXT, "Why it is suspended."),
            "deadlines": described(array(deadline), "It is left out of a list of projects."),
            **dict.fromkeys(("accounts", "queues", "waiting", "leased"), INTEGER),
            "oldest_wait": or_null(SECONDS),
            "bytes": SIZE,
            "quotas": limits,
            "overrides": overrides,
            "months": array(month),
            "error": described(TEXT, "Why its work could not be counted."),
        },
    )
    page = record("ProjectPage", "A page of projects.", {"projects": array(project)})
    left = described(INTEGER, "How many are left.")
    removal = record(
        "Removal",
        "How far the removal of a project has come.",
        {"project": TEXT, "done": BOOLEAN, "queues": left, "error": or_null(TEXT)},
    )
    return {
        "GET /project": Operation("list_projects", "List projects", ok(page), notes=_BY_NAME),
        "GET /project/{project}": Operation("get_project", "Read a project", ok(project)),
        "PUT /suspension/{project}": Operation(
            "suspend_project", "Suspend a project", done(), "Suspension"
        ),
        "DELETE /suspension/{project}": Operation("resume_project", "End a suspension", done()),
        "DELETE /project/{project}": Operation(
            "remove_project",
            "Remove a project and all that it holds",
            {202: Reply("The removal has begun.", removal)},
        ),
        "GET /removal/{project}": Operation("get_removal", "Follow a removal", ok(removal)),
    }


def _quota_schemas() -> tuple[Definition, Definition]:
    each = dict.fromkeys(Quota.__struct_fields__, LARGE_INTEGER)
    return (
        record("QuotaLimits", f"The quotas in force. {UNLIMITED} means no limit.", each),
        record("QuotaOverrides", "The quotas that were set for this project.", {}, each),
    )


def _quotas() -> Operations:
    limits, overrides = _quota_schemas()
    used = record(
        "QuotaUsage", "What is in use.", {"queues": INTEGER, "messages": INTEGER, "bytes": SIZE}
    )
    quota = record(
        "Quota", "A project's quotas.", {"limits": limits, "overrides": overrides, "used": used}
    )
    return {
        "GET /quota/{project}": Operation("get_quota", "Read a project's quotas", ok(quota)),
        "PATCH /quota/{project}": Operation(
            "set_quota", "Change a project's quotas. Null resets one", done(), "QuotaChanges"
        ),
        "DELETE /quota/{project}": Operation("reset_quota", "Reset a project's quotas", done()),
    }


def _moves() -> Operations:
    move = record("Move", "A move under way.", {"to": TEXT, "copied": INTEGER, "total": INTEGER})
    placement = record(
        "Placement",
        "Where a queue is.",
        {"queue": TEXT, "pool": TEXT, "moving": or_null(move), "error": or_null(TEXT)},
    )
    occupancy = record(
        "Occupancy",
        "How many queues a pool holds.",
        {"queues": INTEGER, "moving": INTEGER, "error": TEXT},
    )
    queue, pool = "/queue/{queue_name}/move", "/pool/{pool}/drain"
    return {
        f"GET {queue}": Operation("get_move", "Read where a queue is", ok(placement)),
        f"POST {queue}": Operation(
            "start_move",
            "Move a queue to another pool",
            {202: Reply("The move has begun.", placement)},
            "NewMove",
        ),
        f"DELETE {queue}": Operation("cancel_move", "Cancel a move", done()),
        f"GET {pool}": Operation("get_drain", "Count a pool's queues", ok(occupancy)),
        f"POST {pool}": Operation(
            "start_drain",
            "Move every queue out of a pool",
            {202: Reply("The moves have begun.", occupancy)},
            "NewDrain",
        ),
    }


def _oversight() -> Operations:
    kinds = (
        *("pool_down", "pool_full", "failing", "paused", "no_checker", "slow"),
        *("undelivered", "retrying", "removal"),
    )
    trouble = record(
        "Trouble",
        "One thing that needs attention.",
        {"kind": word(kinds), "description": TEXT},
        {"project": TEXT, "queue": TEXT, "pool": TEXT, "waiting": INTEGER, "oldest_wait": SECONDS},
    )
    troubles = record("TroubleList", "The most urgent come first.", {"troubles": array(trouble)})
    found = record(
        "FoundSubmission", "Where a submission is.", {"id": TEXT, "project": TEXT, "queue": TEXT}
    )
    change = record(
        "AuditRecord",
        "One change, and who made it.",
        {
            "at": TIME,
            "action": TEXT,
            **dict.fromkeys(("account", "address", "project"), or_null(TEXT)),
            "details": named("AuditDetails", mapping(ANY)),
        },
    )
    marker = described(or_null(TEXT), "Selects the next page. It is null on the last.")
    page = record(
        "AuditPage", "A page of the audit trail.", {"records": array(change), "marker": marker}
    )
    return {
        "GET /attention": Operation("list_troubles", "List what needs attention", ok(troubles)),
        "GET /submission/{submission_id}": Operation(
            "find_submission", "Find a submission in any project", ok(found)
        ),
        "GET /audit": Operation("list_audit_records", "Read the audit trail", ok(page)),
    }
