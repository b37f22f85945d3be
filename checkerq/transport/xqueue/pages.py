"""Tells a push grader's reply from a page that a proxy sent in its place, with the status 200."""

import re
from collections.abc import Awaitable, Callable

from checkerq import threads
from checkerq.delivery.http import Undelivered
from checkerq.errors import quoted
from checkerq.grading.breaker import MaintenancePage

_LOOKED_AT = 16 << 10
_COMPARED = 128 << 10
"""A regular expression keeps the interpreter lock, so it must not be given megabytes."""
_START_OF_PAGE = re.compile(
    r"(?>\s*<\?xml.*?>|\s*<!--.*?-->)*+\s*<(!doctype\s+html|html|head|body|title|meta|h1)[\s/>]",
    re.IGNORECASE | re.DOTALL,
)


async def refuse_page(reply: str, get: Callable[[], Awaitable[str]]) -> None:
    """Raises `Undelivered` for such a page. `get` asks the same URL, with no job."""
    start = reply[:_LOOKED_AT].removeprefix("\ufeff").lstrip()
    if not start.startswith("<"):
        return
    cause = f"It answered with a web page: {quoted(start)}."
    one, other = reply[:_COMPARED], (await get())[:_COMPARED]
    if await threads.compute(len(one) + len(other), _same_page, one, other):
        raise MaintenancePage(cause, 503)
    if _START_OF_PAGE.match(start):
        # The job may have caused it, as with a firewall's page. So it is like a proxy's 503.
        raise Undelivered(cause, 503)


def _same_page(one: str, other: str) -> bool:
    """Words with digits are ignored, because a page may show the time or a request's id."""
    first, second = (re.findall(r"\b[^\W\d]+\b", text) for text in (one, other))
    return bool(first) and first == second
