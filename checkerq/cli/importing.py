"""`checkerq import`."""

import asyncio
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import click
import httpx

from checkerq.auth.principal import check_project
from checkerq.cli.local import configure, opened, store_options
from checkerq.cli.node import Node
from checkerq.cli.output import say, warn
from checkerq.config import Config
from checkerq.errors import BadSetting, Error
from checkerq.importing import xqueue_settings
from checkerq.importing.item import Fate, import_all
from checkerq.importing.receipts import Receipts
from checkerq.importing.xqueue_database import Tables, overridden
from checkerq.importing.xqueue_files import Files
from checkerq.importing.xqueue_settings import Database, Settings
from checkerq.importing.xqueue_submissions import Rows
from checkerq.importing.xqueue_users import Users

_DOWNLOAD_TIMEOUT = 60


@click.group("import")
def importing() -> None:
    """Bring users and waiting work over from another system."""


@importing.command()
@click.argument("paths", metavar="SETTINGS...", nargs=-1, type=click.Path(path_type=Path))
@click.option("--project", required=True, help="The project that gets the accounts and queues.")
@click.option("--database", metavar="FILE|URL", help="A SQLite file, or mysql://HOST:PORT.")
@click.option(
    "--media",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="The folder of uploaded files.  [default: MEDIA_ROOT]",
)
@click.option("--dry-run", is_flag=True, help="Read and check everything, and import nothing.")
@store_options
def xqueue(
    paths: tuple[Path, ...],
    project: str,
    database: str | None,
    media: Path | None,
    dry_run: bool,
    **flags: str | None,
) -> None:
    """Import XQueue's users, and its unretired submissions with their files.

    SETTINGS are XQueue's settings files, in YAML, JSON or Python. Nothing in XQueue is changed,
    and running this again imports only what is new.
    """
    config, project = configure(flags), check_project(project, "--project")
    settings, unread = xqueue_settings.read(paths)
    for place in unread:
        warn(f"{place}: this setting is computed, so it was not read.")
    source = settings.databases.get("default")
    if database:
        source = overridden(source or Database(), database)
    if source is None:
        raise BadSetting("Give a settings file that has DATABASES, or --database.")
    tables = Tables(source)
    stored_users = tables.users()

    async def run() -> dict[str, Counter[Fate]]:
        async with opened(config.store_uri):
            pass  # A store that cannot be used is reported in one line.
        node = Node(config, time.time)
        try:
            await node.timekeeper.join_servers()
            async with httpx.AsyncClient(timeout=_DOWNLOAD_TIMEOUT) as http:
                folder, grading = media or Path(settings.media_root), node.grading
                files, guard = Files(folder, http, grading.policies.file_limits), node.outbox.guard
                users = Users(node.accounts, project, dry_run=dry_run)
                rows = Rows(
                    node.core, grading.submissions, guard, files, config, project, dry_run=dry_run
                )
                kinds = {
                    "Users": users.items(stored_users, settings.users or {}),
                    "Submissions": rows.items(tables.unretired()),
                }
                receipts = Receipts(node.store.catalogue, project)
                return {
                    kind: await import_all(items, receipts, warn, dry_run=dry_run)
                    for kind, items in kinds.items()
                }
        finally:
            await node.process_shutdown()

    counts = asyncio.run(run())
    for kind, fates in counts.items():
        say(f"{kind}: {', '.join(f'{fates[fate]} {fate}' for fate in Fate)}.")
    for line in _left_to_do(settings, config):
        say(line)
    if dry_run:
        say("This was a dry run, so nothing was imported.")
    if refused := sum(fates[Fate.REFUSED] for fates in counts.values()):
        raise Error(f"{refused} could not be imported. Mend the causes above, and run this again.")


def _left_to_do(settings: Settings, config: Config) -> Iterator[str]:
    for name, grader in settings.xqueues.items():
        if grader:
            yield f"To do: {name} is a push queue. Give it a push subscription."
    if settings.requests_basic_auth and not config.delivery.credentials:
        yield "To do: put the login of REQUESTS_BASIC_AUTH in delivery.credentials."
    if (lease := round(settings.submission_processing_delay * 60)) > config.grading.lease_seconds:
        yield f"To do: XQueue gave graders {lease} seconds. Set grading.lease_seconds to match."
