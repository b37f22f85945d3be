"""The rules of an assignment: when a queue takes submissions, and how many from each owner."""

import math
import time
from contextlib import aclosing
from datetime import UTC, datetime, timedelta

from checkerq.config.settings import DAY
from checkerq.errors import Error, Forbidden, Invalid, Throttled
from checkerq.grading import history, view
from checkerq.grading.policy import Policy
from checkerq.model import Ending, Message, Reason
from checkerq.storage import Store


async def check(store: Store, policy: Policy, draft: Message) -> int | None:
    """Refuse a submission that breaks a rule. Returns what it must follow for that to stay true."""
    now, lead = view.submitted_at(draft), view.notes_of(draft).clock_lead
    if policy.closes is not None and now >= policy.closes:
        raise Forbidden(f"The queue closed at {_time(policy.closes)}.", code="closed")
    if policy.opens is not None and now < policy.opens:
        raise Forbidden(
            f"The queue is not open yet. Try again at {_time(policy.opens)}.",
            code="not_open",
            retry_at=math.ceil(policy.opens),
        )
    if not policy.limits_owners:
        return None
    if draft.owner is None:
        raise Invalid(
            "owner is required, because this queue limits each owner's submissions.",
            code="owner_required",
        )
    newest, counted = 0, list[float]()
    look_back = max(
        DAY if policy.max_submissions_per_day else 0,
        31 * DAY if policy.max_submissions_per_month else 0,
        policy.submission_pause or 0,
    )
    async with aclosing(history.newest_first(store, draft.queue, draft.owner)) as earlier:
        async for message in earlier:
            newest = newest or message.sequence
            made_at = message.created_at - lead
            if policy.max_submissions is None and made_at <= now - look_back:
                break
            counted += [made_at] if counts(message) else []
            if len(counted) == policy.max_submissions:
                break
    if refusal := _refusal(policy, sorted(counted, reverse=True), now):
        raise refusal
    return newest


def counts(message: Message) -> bool:
    """It does not count if it is a regrade, or ended ungraded through no fault of its owner's."""
    outcome = message.outcome
    if message.background or view.state_of(message) is view.State.ERROR:
        return False
    if outcome is None or outcome.reason in (None, Reason.SUPERSEDED):
        return True
    if outcome.reason is Reason.CANCELLED:
        return view.notes_of(message).withdrawn
    overran = any(attempt.ending is Ending.OVERRAN for attempt in message.attempts[-1:])
    return outcome.reason is Reason.ATTEMPTS and overran


def _refusal(policy: Policy, times: list[float], now: float) -> Error | None:
    if (most := policy.max_submissions) and len(times) >= most:
        return Forbidden(
            f"Each owner may make {_many(most)} to this queue, and none is left.",
            code="submission_limit",
        )
    waits = []
    if (most := policy.max_submissions_per_day) and len(times) >= most:
        rule = f"Each owner may make {_many(most)} in 24 hours."
        waits.append((times[most - 1] + DAY, "daily_limit", rule))
    start, end = _month(now)
    if (most := policy.max_submissions_per_month) and sum(made >= start for made in times) >= most:
        waits.append((end, "monthly_limit", f"Each owner may make {_many(most)} in a month."))
    if (pause := policy.submission_pause) and times:
        rule = f"An owner must leave {pause} seconds between submissions."
        waits.append((times[0] + pause, "too_soon", rule))
    free_at, code, rule = max(waits, default=(now, "", ""))
    if free_at <= now:
        return None
    if policy.closes is not None and free_at >= policy.closes:
        ending = f"The queue closes at {_time(policy.closes)}, before another is allowed."
        return Forbidden(f"{rule} {ending}", code=code)
    advice = f"{rule} Try again at {_time(free_at)}."
    return Throttled(advice, free_at - now, code=code, retry_at=math.ceil(free_at))


def _month(moment: float) -> tuple[float, float]:
    """When the calendar month of this moment starts and ends, in UTC."""
    start = datetime(*time.gmtime(moment)[:2], 1, tzinfo=UTC)
    return start.timestamp(), (start + timedelta(days=31)).replace(day=1).timestamp()


def _many(count: int) -> str:
    return "1 submission" if count == 1 else f"{count} submissions"


def _time(moment: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(math.ceil(moment)))
