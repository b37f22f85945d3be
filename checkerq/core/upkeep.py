"""Background duties. Each runs in every server process, and is safe on any number of them."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping

from checkerq.errors import Error

log = logging.getLogger(__name__)

_INTERVAL = 1.0


def start(duties: Mapping[str, Callable[[], Awaitable[bool]]]) -> list[asyncio.Task[None]]:
    return [asyncio.create_task(repeat(name, duty, _INTERVAL)) for name, duty in duties.items()]


async def repeat(name: str, duty: Callable[[], Awaitable[bool]], interval: float) -> None:
    """Run `duty` until cancelled: again at once while it returns True, else after `interval`."""
    failing = False
    while True:
        more = False
        try:
            more = await duty()
        except Exception as error:
            # Once for each outage, not once a second.
            if not failing:
                log.warning("%s failed: %s", name, error, exc_info=not isinstance(error, Error))
            failing = True
        else:
            if failing:
                log.info("%s works again", name)
            failing = False
        await asyncio.sleep(0 if more else interval)
