"""Claims: taking messages for a time, keeping them longer, and giving them back."""

import time
from collections.abc import Callable

from msgspec.structs import replace

from checkerq.core import audit, ids
from checkerq.core.dead_letters import DeadLetters
from checkerq.core.long_polls import LongPolls, Wait
from checkerq.core.messages import Messages, discard
from checkerq.core.projects import Projects
from checkerq.core.queues import Queues
from checkerq.errors import NotFound, Unavailable
from checkerq.model import BODY, Claim, ClaimRequest, Message, QueueKey
from checkerq.storage import Store, lifecycle

_POP_SECONDS = 30
"""How long messages stay hidden if a server dies halfway through a pop."""
_REFILL_SECONDS = 1.0
"""How long a claim keeps taking more messages in place of dead letters."""


class Claims:
    def __init__(
        self,
        store: Store,
        projects: Projects,
        queues: Queues,
        messages: Messages,
        dead_letters: DeadLetters,
        long_polls: LongPolls,
    ) -> None:
        self._store, self._queues, self._messages = store, queues, messages
        self._projects, self._dead_letters, self._long_polls = projects, dead_letters, long_polls

    async def create(self, key: QueueKey, request: ClaimRequest, wait: Wait) -> list[Message]:
        """Claim what is ready. If nothing is, wait for something."""
        claimed = await self._take(key, request)
        while not claimed and not wait.over:
            wakeup = await self._long_polls.for_work([key], request.serves, wait)
            if wakeup is not None and not wait.hung_up:
                claimed = await self._take(key, request)
                self._long_polls.wake_next(wakeup, took=bool(claimed))
        if claimed and wait.hung_up:
            await self._change_held(key, request.id, claimed, _release)
            return []
        return claimed

    async def get(self, key: QueueKey, claim_id: str) -> tuple[Claim, list[Message]]:
        held = await self._store.held_by(key, claim_id)
        if held and held[0].claim:
            return held[0].claim, held
        raise _no_claim()

    async def renew(
        self, key: QueueKey, claim_id: str, ttl: float, grace: float | None, max_age: float
    ) -> None:
        def renew(message: Message, now: float, claim: Claim) -> Message:
            longer = replace(
                claim, expires_at=now + ttl, grace=claim.grace if grace is None else grace
            )
            return lifecycle.renew(message, now, longer, max_age)

        held = await self._store.held_by(key, claim_id)
        changed = await self._change_held(key, claim_id, held, renew)
        claims = (message.live_claim for message in changed if message)
        if not any(claim and claim.id == claim_id for claim in claims):
            raise _no_claim()

    async def release(self, key: QueueKey, claim_id: str) -> None:
        await self._change_held(key, claim_id, await self._store.held_by(key, claim_id), _release)

    async def pop(self, key: QueueKey, limit: int) -> list[Message]:
        """Take messages and delete them. No other caller gets them in between."""
        request = ClaimRequest(id=ids.claim_id(key), limit=limit, ttl=_POP_SECONDS, grace=0)
        popped = await self._messages.load(await self._take(key, request), BODY)
        left = await self._change_held(key, request.id, popped, lambda m, now, _: discard(m, now))
        audit.note_cancelled(left)
        return popped

    async def _take(self, key: QueueKey, request: ClaimRequest) -> list[Message]:
        if (await self._projects.get(key.project)).is_closed:
            return []
        settings = await self._queues.settings(key)
        if not settings:
            return await self._store.claim(key, request)
        kept: list[Message] = []
        give_up_at = time.monotonic() + _REFILL_SECONDS
        while not settings.get("_paused"):
            try:
                taken = await self._store.claim(
                    key, replace(request, limit=request.limit - len(kept))
                )
                passed = await self._dead_letters.divert(taken, settings)
            except Unavailable:
                if not kept:
                    raise
                break
            kept += passed
            if len(passed) == len(taken) or (kept and time.monotonic() > give_up_at):
                break
        return kept

    async def _change_held(
        self,
        key: QueueKey,
        claim_id: str,
        messages: list[Message],
        change: Callable[[Message, float, Claim], Message | None],
    ) -> list[Message | None]:
        def if_still_held(message: Message, now: float) -> Message | None:
            claim = message.live_claim
            return change(message, now, claim) if claim and claim.id == claim_id else message

        return await self._messages.change_all(key, [m.id for m in messages], if_still_held)


def _release(message: Message, now: float, claim: Claim) -> Message:
    return lifecycle.release(message, now)


def _no_claim() -> NotFound:
    return NotFound("There is no such claim: it has expired, or holds no more messages.")
