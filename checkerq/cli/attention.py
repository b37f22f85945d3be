"""`checkerq attention`."""

import click

from checkerq.cli.output import json_option, say, table
from checkerq.cli.remote import Remote, with_server


@click.command()
@json_option
@with_server
def attention(server: Remote, as_json: bool) -> None:
    """List what needs an operator's attention, in every project and pool."""
    found = server.call("GET", "/admin/v1/attention")["troubles"]
    if found or as_json:
        columns = ["kind", "project", "queue", "waiting", "oldest_wait", "description"]
        table(found, columns, as_json)
    else:
        say("Nothing needs attention.")
