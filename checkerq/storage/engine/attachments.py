"""Bytes that belong to a message, are stored separately, and are removed after it.

They may be written before the message is. A marker entry tells the sweep when to look for the
message, and the sweep removes the attachments if the message does not exist then.
"""

from collections.abc import Mapping
from contextlib import suppress

from msgspec.structs import replace

from checkerq.errors import Unavailable
from checkerq.model import Entry, Message, Suspensions
from checkerq.storage.engine.changing import Queues
from checkerq.storage.engine.connection import Connection
from checkerq.storage.engine.entries import Entries
from checkerq.storage.engine.space import require_room
from checkerq.storage.engine.tables import NotHere
from checkerq.storage.engine.writer import open_queues
from checkerq.storage.outages import with_suspensions

_MARKER, _PART = "attached", "attachment"
_OWNED = b"owned"
"""A marker's value once its message has been seen. Otherwise it is empty, or holds the time up to
which suspensions have been added to it."""
_SWEPT_AT_ONCE = 50
_MIN_RECHECK_SECONDS = 60.0


class Attachments:
    def __init__(self, db: Connection, uid: int, message_id: str) -> None:
        self._entries, self._db = Entries(db, uid), db
        self._id, self._prefix = message_id, f"{message_id}/"

    async def keep_until(self, until: float) -> None:
        """Call this before `put`. Attachments stay until then, or for as long as the message."""
        await self._entries.edit(
            _MARKER, self._id, lambda _: Entry(_MARKER, self._id, b"", due_at=until)
        )

    async def put(self, name: str, value: bytes) -> None:
        key = self._prefix + name
        await self._entries.edit(_PART, key, lambda _: Entry(_PART, key, value), len(value))

    async def add(self, values: Mapping[str, bytes], *, new_work: bool = True) -> None:
        """Store several new values in one write. `new_work` is refused first on a full disk."""
        space = await self._db.read(lambda tables: tables.space())
        require_room(space, sum(map(len, values.values())), new_work=new_work)
        await self._entries.add(_PART, {self._prefix + name: v for name, v in values.items()})

    async def require(self, prefix: str, count: int) -> None:
        """Raise unless this many values have names that start with `prefix`."""
        if await self._entries.count(_PART, self._prefix + prefix) != count:
            raise attachments_lost()

    async def get(self, name: str) -> bytes | None:
        entry = await self._entries.get(_PART, self._prefix + name)
        return entry.value if entry else None

    async def page(self, prefix: str, after: str, limit: int) -> list[tuple[str, bytes]]:
        """The values whose names start with `prefix`, each with the rest of its name."""
        found = await self._entries.page(_PART, self._prefix + prefix, after, limit)
        return [(entry.key.removeprefix(self._prefix + prefix), entry.value) for entry in found]

    async def remove(self, prefix: str) -> None:
        await self._entries.erase(_PART, self._prefix + prefix)

    async def erase_slice(self) -> bool:
        """Remove some of a removed message's attachments. Returns True if more may be left."""
        if await self._entries.erase_slice(_PART, self._prefix):
            return True
        await self._entries.edit(_MARKER, self._id, lambda _: None)
        return False


def attachments_lost() -> Unavailable:
    return Unavailable(
        "The files were not stored, because their queue was deleted meanwhile or storing them "
        "stalled. Send them again.",
        code="files_lost",
    )


async def sweep(db: Connection) -> bool:
    """Remove attachments whose message is gone. Returns True if more may be due."""
    now = db.clock()
    due = await db.read(lambda tables: tables.due_entries(_MARKER, now, _SWEPT_AT_ONCE))
    here: Queues = {}
    if due:
        # Fenced queues are left out first, because a move's unfinished copy may lack messages.
        here = await db.read(lambda tables: open_queues(tables, {m.scope for m in due}))
        due = [marker for marker in due if marker.scope in here]
    wanted = [(marker.scope, marker.key) for marker in due]
    messages = {m.id: m for m in await db.read(lambda t: t.load(wanted))} if due else {}
    more = False
    for marker in due:
        with suppress(NotHere):
            suspensions = here[marker.scope].suspensions
            unfinished = await _check_marker(db, marker, messages.get(marker.key), suspensions, now)
            more = more or unfinished or len(due) == _SWEPT_AT_ONCE
    return more


async def _check_marker(
    db: Connection,
    marker: Entry,
    message: Message | None,
    suspensions: Suspensions | None,
    now: float,
) -> bool:
    """Returns True if attachments are left that must be removed."""
    later: Entry | None
    if message is None and suspensions and (credited := _credited(marker, suspensions, now)):
        later = credited
    elif message is None or message.is_reduced:
        if await Entries(db, marker.scope).erase_slice(_PART, f"{marker.key}/"):
            return True
        later = None
    else:
        # Check again at the earliest time that it can be gone. An open message may be settled now.
        gone_by = message.expires_at if message.outcome else now + (message.retention or 0)
        later = replace(marker, value=_OWNED, due_at=max(gone_by, now + _MIN_RECHECK_SECONDS))
    await Entries(db, marker.scope).edit(_MARKER, marker.key, lambda e: later if e == marker else e)
    return False


def _credited(marker: Entry, suspensions: Suspensions, now: float) -> Entry | None:
    """Attachments with no message of their own may be needed by a job that was suspended."""
    if marker.value == _OWNED or not marker.due_at:
        return None
    since, times = float(marker.value or 0), with_suspensions((), suspensions, now)
    if not (lost := sum(max(0, one.end - max(one.start, since)) for one in times)):
        return None
    until = max(marker.due_at + lost, now + _MIN_RECHECK_SECONDS)
    return replace(marker, value=repr(now).encode(), due_at=until)
