"""Long polls that a test knows to be parked."""

import asyncio
from unittest import mock

_HANG = 20


async def park(api, request):
    """Starts a request to an in-process node, and returns its task once it is waiting."""
    waiting, parked = api.node.core.long_polls, asyncio.Event()

    def announce(method):
        def enter(*arguments):
            parked.set()
            return method(*arguments)

        return enter

    with mock.patch.multiple(
        waiting, for_work=announce(waiting.for_work), for_change=announce(waiting.for_change)
    ):
        task = asyncio.ensure_future(request)
        await asyncio.wait_for(parked.wait(), _HANG)
    return task


async def woken(task):
    """The reply to a poll that asked to wait for much longer than this allows."""
    return await asyncio.wait_for(task, _HANG)
