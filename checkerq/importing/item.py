"""One thing to import, and the loop that imports each thing once."""

from collections import Counter
from collections.abc import Awaitable, Callable, Iterable
from enum import StrEnum
from typing import NamedTuple

from checkerq.errors import Conflict, Invalid, Throttled
from checkerq.importing.receipts import Receipts


class Item(NamedTuple):
    label: str
    receipt: str
    bring: Callable[[], Awaitable[bool]]
    """Returns False if the item is there already. It must be safe to repeat after a crash."""


class Fate(StrEnum):
    NEW = "new"
    KNOWN = "here already"
    REFUSED = "refused"


async def import_all(
    items: Iterable[Item], receipts: Receipts, warn: Callable[[str], None], *, dry_run: bool
) -> Counter[Fate]:
    """An item that is refused does not stop the others, and is tried again by the next run."""
    fates: Counter[Fate] = Counter()
    for item in items:
        if await receipts.has(item.receipt):
            fates[Fate.KNOWN] += 1
            continue
        try:
            fates[Fate.NEW if await item.bring() else Fate.KNOWN] += 1
        except (Conflict, Invalid, Throttled) as refusal:
            fates[Fate.REFUSED] += 1
            warn(f"{item.label}: {refusal}")
        else:
            if not dry_run:
                await receipts.add(item.receipt)
    return fates
