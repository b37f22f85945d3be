"""Follows a task that the servers carry out in the background."""

from typing import Any

import click

from checkerq.cli.output import warn
from checkerq.cli.remote import Remote

no_wait_option = click.option("--no-wait", is_flag=True, help="Return as soon as it has begun.")


def until_done(server: Remote, path: str) -> Any:
    """Returns the task's last report. Each new reason for a delay is printed once."""
    reports, told = server.watch(path), None
    while not (report := next(reports))["done"]:
        if report["error"] not in (None, told):
            warn(f"{(told := report['error'])} The servers keep trying, even without this command.")
    return report
