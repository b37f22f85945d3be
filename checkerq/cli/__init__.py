"""The `checkerq` command."""

from typing import Any

import click

from checkerq.cli.accounts import account
from checkerq.cli.backup import backup
from checkerq.cli.catalogue import catalogue
from checkerq.cli.check import check
from checkerq.cli.demo import demo
from checkerq.cli.flavors import flavor
from checkerq.cli.output import printable
from checkerq.cli.pools import pool
from checkerq.cli.queues import queue
from checkerq.cli.quotas import quota
from checkerq.cli.recodex import recodex
from checkerq.cli.serve import serve
from checkerq.cli.submissions import submission
from checkerq.cli.submit import submit
from checkerq.cli.worker import worker
from checkerq.errors import BadSetting, Error


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except Error as error:
            click.echo(f"checkerq: {printable(error.for_operator)}", err=True)
            ctx.exit(2 if isinstance(error, BadSetting) else 1)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="checkerq")
def main() -> None:
    """A durable message queue server made for automated grading."""


for command in (serve, submit, worker, demo, check, backup, recodex):
    main.add_command(command)
for group in (queue, submission, account, quota, pool, flavor, catalogue):
    main.add_command(group)
