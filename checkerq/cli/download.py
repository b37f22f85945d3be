"""`checkerq submission download`."""

from pathlib import Path

import click

from checkerq.cli.output import say, warn
from checkerq.cli.remote import client_options, connected
from checkerq.client import Client, Refused
from checkerq.errors import BadSetting, Error
from checkerq.worker.names import places

_LISTS = ("files", "result_files", "private_files")
_RETRY_FOR = 30


@click.command()
@click.argument("submission_id", metavar="ID")
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path), required=False)
@client_options
def download(
    submission_id: str, folder: Path | None, url: str, key: str | None, project: str | None
) -> None:
    """Save a submission's files, and those of its result, and print their paths.

    They go into files, result_files and private_files in FOLDER, which must be new or empty. By
    default it is named after the id. Each file is checked against its digest.
    """
    with connected(url, key, project, _RETRY_FOR) as client:
        try:
            _save(client, submission_id, folder)
        except OSError as error:
            raise Error(f"Cannot write to {error.filename or folder}: {error.strerror}.") from None


def _save(client: Client, submission_id: str, folder: Path | None) -> None:
    found = client.get(submission_id)
    folder = folder or Path(found.id)
    if folder.exists() and any(folder.iterdir()):
        raise BadSetting(f"{folder} is not empty. Name a new folder.")
    if not any(getattr(found, field) for field in _LISTS):
        warn("It has no files. `checkerq submission show` prints its payload and result.")
    for field in _LISTS:
        for number, place in enumerate(places(f.name for f in getattr(found, field)).values()):
            path = folder / field / place
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                client.download_to(getattr(found, field)[number], path)
            except Refused as refusal:
                if refusal.code != "link_expired":
                    raise
                found = client.get(submission_id)
                client.download_to(getattr(found, field)[number], path)
            say(str(path))
