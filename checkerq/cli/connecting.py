"""For commands built on `checkerq.client`, which is imported late: `serve` has no use for it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from checkerq.errors import BadSetting, Error

if TYPE_CHECKING:
    from checkerq.client import Client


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
