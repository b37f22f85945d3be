"""Which roles may use which route, by the route's name. A route that is not here is denied."""

from checkerq.auth.principal import SIGNED_URL, Principal, Role
from checkerq.core.projects import Project
from checkerq.errors import Forbidden
from checkerq.model import Claim, Message

PUBLIC = frozenset({"anyone"})
"""Marks a route that needs no credentials."""

_ADMIN = frozenset({Role.ADMIN})
_MEMBER = _ADMIN | {Role.MEMBER}
_PRODUCER = _MEMBER | {Role.PRODUCER}
_CHECKER = _MEMBER | {Role.CHECKER}
_READER = _MEMBER | {Role.READER}
_ANY_ROLE = frozenset(Role)

ACCESS: dict[str, frozenset[str]] = {
    "versions.list": PUBLIC,
    "console.get": PUBLIC,
    "ping.get": PUBLIC,
    "openapi.get": PUBLIC,
    "home.get": _ANY_ROLE,
    "unsupported": _ANY_ROLE,
    # Queues
    "queues.list": _ANY_ROLE,
    "queue.get": _ANY_ROLE,
    "queue.stats": _ANY_ROLE,
    "queue.put": _MEMBER,
    "queue.delete": _MEMBER,
    "queue.purge": _MEMBER,
    "queue.redrive": _MEMBER,
    "queue.share": _MEMBER,
    # Messages and claims
    "messages.post": _PRODUCER,
    "messages.list": _READER,
    "messages.delete": _MEMBER,
    "message.get": _ANY_ROLE,
    "message.delete": _CHECKER,
    "claim.create": _CHECKER,
    "claim.get": _CHECKER | _READER,
    "claim.renew": _CHECKER,
    "claim.release": _CHECKER,
    # Grading
    "submission.create": _PRODUCER,
    "upload.check": _PRODUCER | _CHECKER,
    "submission.get": _ANY_ROLE,
    "submission.cancel": _PRODUCER,
    "lease.create": _CHECKER,
    "lease.update": _CHECKER,
    "submissions.list": _READER | _PRODUCER,
    "marks.get": _READER | _PRODUCER,
    "submissions.regrade": _MEMBER,
    "checkers.list": _READER | _CHECKER,
    "progress.follow": PUBLIC,
    "file.get": PUBLIC,  # The link's signature is the credential.
    "xqueue.login": PUBLIC,
    "xqueue.logout": PUBLIC,
    "xqueue.status": PUBLIC,
    # Calling out
    "subscriptions.list": _CHECKER,
    "subscription.create": _CHECKER,
    "subscription.get": _CHECKER,
    "subscription.update": _CHECKER,
    "subscription.delete": _CHECKER,
    "deliveries.list": _READER,
    "deliveries.resend": _MEMBER,
    "delivery.resend": _MEMBER,
    "project.get": _ANY_ROLE,
    "project.update": _MEMBER,
    "owner.erase": _MEMBER,
    "erasure.get": _MEMBER,
    "signing-key.get": _MEMBER,
    "signing-key.rotate": _MEMBER,
    # The whole server
    "health.get": _ADMIN,
    "metrics.get": _ADMIN,
    "pools.list": _ADMIN,
    "pool.get": _ADMIN,
    "pool.put": _ADMIN,
    "pool.update": _ADMIN,
    "pool.delete": _ADMIN,
    "flavors.list": _ADMIN,
    "flavor.get": _ADMIN,
    "flavor.put": _ADMIN,
    "flavor.update": _ADMIN,
    "flavor.delete": _ADMIN,
    "move.get": _ADMIN,
    "move.start": _ADMIN,
    "move.cancel": _ADMIN,
    "drain.get": _ADMIN,
    "drain.start": _ADMIN,
    "accounts.list": _ADMIN,
    "account.get": _ADMIN,
    "account.add": _ADMIN,
    "account.rotate": _ADMIN,
    "account.remove": _ADMIN,
    "quota.get": _ADMIN,
    "quota.set": _ADMIN,
    "quota.reset": _ADMIN,
    "projects.list": _ADMIN,
    "project.show": _ADMIN,
    "project.suspend": _ADMIN,
    "project.resume": _ADMIN,
    "project.remove": _ADMIN,
    "removal.get": _ADMIN,
    "attention.get": _ADMIN,
    "submission.find": _ADMIN,
    "audit.list": _ADMIN,
}

FOR_OWNERS = frozenset(
    {
        "home.get",
        "queues.list",
        "queue.stats",
        "submission.create",
        "upload.check",
        "submission.get",
        "submission.cancel",
        "submissions.list",
        "marks.get",
    }
)
"""All that an owner's account may use. Each of these keeps it to that owner's submissions."""

_WHILE_SUSPENDED = frozenset(
    {
        "home.get",
        "project.get",
        "submission.get",
        "lease.create",
        "lease.update",
        "upload.check",
        "claim.create",
        "claim.get",
        "claim.renew",
        "claim.release",
        "message.delete",
    }
)
"""What a suspended project may still use, so that work in hand ends well. Leases and claims come
back empty, because a checker that is refused may exit, and would be missing afterwards."""
_NEW_WORK = frozenset({"submission.create", "messages.post"})


def allows(principal: Principal, route: str) -> bool:
    roles = ACCESS.get(route, frozenset())
    if principal.owner is not None and route not in FOR_OWNERS:
        return roles is PUBLIC
    return roles is PUBLIC or not roles.isdisjoint(principal.roles)


def require(principal: Principal, route: str) -> None:
    if not allows(principal, route):
        if principal.owner is not None:
            raise owners_only()
        needed = " or ".join(role for role in Role if role in ACCESS.get(route, ()))
        why = f"This takes the role {needed}." if needed else "No role may use this route."
        raise Forbidden(why, code="role_required")


def is_shut_out(principal: Principal, closed: Project, route: str) -> bool:
    """Only an open server asks this about an admin. There it must stop what producers do."""
    if Role.ADMIN in principal.roles:
        return route in _NEW_WORK
    return closed.removing or route not in _WHILE_SUSPENDED


def owners_only() -> Forbidden:
    return Forbidden(
        "An owner's account can only submit, and read its own submissions and marks, on the "
        "Checker API.",
        code="owner_forbidden",
    )


def sees_token(principal: Principal, claim: Claim) -> bool:
    """A claim's id is the token that settles the work, so only its holder and staff see it."""
    if principal.account.startswith(SIGNED_URL):
        return False  # One URL may have many bearers.
    return claim.holder == principal.account or not _MEMBER.isdisjoint(principal.roles)


def lists(principal: Principal, message: Message) -> bool:
    """The right to list submissions does not extend to plain messages."""
    return message.is_submission or allows(principal, "messages.list")


def require_to_end(principal: Principal, message: Message) -> None:
    """Ending a message without holding it takes the same role on every protocol's route."""
    if message.background and principal.owner is not None:
        # Otherwise an owner could keep a mark that staff have set out to correct.
        raise Forbidden("An owner's account may not cancel a regrade.", code="owner_forbidden")
    if message.is_submission:
        require(principal, "submission.cancel")
    else:
        require(principal, "messages.delete" if message.live_claim else "message.delete")
