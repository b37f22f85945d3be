"""For commands built on `checkerq.client`, which is imported late: `serve` has no use for it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

from checkerq.cli.remote import server_options
from checkerq.errors import BadSetting, Error

if TYPE_CHECKING:
    from checkerq.client import Client


def client_options(command: Callable[..., None]) -> Callable[..., None]:
    project = click.option("--project", envvar="CHECKERQ_PROJECT", help="Or CHECKERQ_PROJECT.")
    return server_options(project(command))


@contextmanager
def connected(
    url: str, key: str | None, project: str | None, retry_for: float
) -> Iterator["Client"]:
    from checkerq.client import Client, ClientError

    try:
        client = Client(url, key=key, project=project, retry_for=retry_for)
    except ClientError as error:
        raise BadSetting(str(error)) from None
    try:
        with client:
            yield client
    except ClientError as error:
        raise Error(str(error)) from None
