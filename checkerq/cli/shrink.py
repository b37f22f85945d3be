"""`checkerq shrink`."""

import click

from checkerq.cli.local import configure, store_options
from checkerq.cli.output import say
from checkerq.errors import BadSetting
from checkerq.storage import file_of, masked_uri, missing_file, shrink_file


@click.command()
@store_options
def shrink(**flags: str | None) -> None:
    """Give the embedded store's unused room back to the disk. Writes wait until it ends."""
    uri = configure(flags).store_uri
    if (path := file_of(uri)) is None:
        raise BadSetting(
            f"shrink works only on the embedded store, and this one is {masked_uri(uri)}. "
            "Use that database's own tools: for MongoDB, `compact`."
        )
    if missing_file(uri):
        raise BadSetting(f"There is no store at {path}. Check --data.")
    before = path.stat().st_size
    shrink_file(path)
    say(f"{path} had {before:,} bytes, and now has {path.stat().st_size:,}.")
