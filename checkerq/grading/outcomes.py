"""How a queue's latest submissions ended. It shows a grader that works, but gives no grades."""

from typing import Any

from checkerq.model import Listing, Message, QueueKey, Reason, Record, Status
from checkerq.storage import Store

FAILING_AFTER = 3
"""A queue is failing if this many of its latest submissions all ended without a grade."""
_LATEST = Listing(
    statuses=(Status.SUCCEEDED, Status.FAILED, Status.ABANDONED), limit=20, backwards=True
)
_CAUSES = {
    Reason.ATTEMPTS: "Every attempt at the newest failed.",
    Reason.AGE: "The newest waited until its maximum age.",
    None: "The checker reported an error for the newest.",
}


class Recent(Record, frozen=True):
    finished: int = 0
    failed: int = 0
    failing: str = ""
    """If the queue is failing, a description of that."""

    def describe(self) -> dict[str, Any]:
        failing = {"failing": self.failing} if self.failing else {}
        return {"finished": self.finished, "failed": self.failed, **failing}


async def recent(store: Store, key: QueueKey) -> Recent:
    """Cancelled and superseded submissions are left out."""
    ended = [m for m in await store.list_messages(key, _LATEST) if _reason(m) in _CAUSES]
    graded = [message.status is Status.SUCCEEDED for message in ended]
    in_a_row, failing = graded.index(True) if any(graded) else len(graded), ""
    if in_a_row >= FAILING_AFTER:
        failing = f"The last {in_a_row} submissions got no grade. {_CAUSES[_reason(ended[0])]}"
    return Recent(len(ended), graded.count(False), failing)


def _reason(message: Message) -> Reason | None:
    return message.outcome.reason if message.outcome else None
