"""`checkerq owner`."""

from contextlib import suppress

import click

from checkerq.cli import hints
from checkerq.cli.output import confirm, say, warn, yes_option
from checkerq.cli.remote import Remote, with_server
from checkerq.cli.waiting import no_wait_option, until_done
from checkerq.errors import Error
from checkerq.model import canonical_owner

_PATH = "/checker/v1/erasure"


@click.group()
def owner() -> None:
    """Act on all of one learner's or team's work."""


@owner.command()
@click.argument("name", metavar="OWNER")
@click.option("--dry-run", is_flag=True, help="Only count what would go.")
@yes_option
@no_wait_option
@with_server
def erase(server: Remote, name: str, dry_run: bool, yes: bool, no_wait: bool) -> None:
    """Erase an owner's submissions, files, results and marks from all of the project's queues.

    Regrades and the copies in the events queue go too. No producer is told. The servers finish
    the erasure even if this command is interrupted.
    """
    found = server.call("POST", _PATH, {"owner": name, "dry_run": True})["found"]
    project = server.call("GET", "/checker/v1/project")["name"]
    if found["queues"]:
        say(
            f"Found in {project}: submissions {found['submissions']} (unfinished "
            f"{found['unfinished']}), older marks {found['marks']}, queues {found['queues']}."
        )
    else:
        say(f"{project} has no submission or mark of {name}. Only events may be left.")
        hints.about_project(server)
    if dry_run:
        return
    confirm(f"Erase all the work of {name} in {project}, for good?", yes)
    report = server.call("POST", _PATH, {"owner": name})
    if no_wait:
        say("The erasure has begun.")
    else:
        erased = until_done(server, f"{_PATH}/{report['id']}")["erased"]
        say(f"Erased: {', '.join(f'{what} {count}' for what, count in erased.items())}.")
    say(f"The audit trail has this as the owner {report['id']}.")
    _mention_accounts(server, project, canonical_owner(name))


def _mention_accounts(server: Remote, project: str, name: str) -> None:
    with suppress(Error):  # Only an admin can list them.
        for one in server.listing("/admin/v1/account", "accounts", limit=1000):
            if (one["project"], one.get("owner")) == (project, name):
                warn(f"An account has this owner. To end it: checkerq account remove {one['name']}")
