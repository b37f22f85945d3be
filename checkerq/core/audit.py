"""The audit trail: who changed or deleted what, and when."""

import asyncio
import itertools
import logging
import secrets
from collections import deque
from collections.abc import Iterable, Mapping
from contextlib import suppress
from contextvars import ContextVar
from typing import Any

import msgspec
from msgspec.structs import replace

from checkerq.clock import Clock
from checkerq.core.service import Service
from checkerq.errors import Unavailable, quoted
from checkerq.model import Entry, Message, Reason, Record
from checkerq.storage import Catalogue, EntryKind

log = logging.getLogger(__name__)

_MAX_DETAIL_BYTES = 2048
_MAX_UNSAVED = 10_000
_AT_ONCE = 100
_LAST_MILLISECOND, _LAST_NUMBER = 16**12 - 1, 16**8 - 1

_notes: ContextVar[dict[str, Any] | None] = ContextVar("audit_notes", default=None)


class AuditRecord(Record, frozen=True):
    at: float
    action: str
    project: str
    """The project that it concerns, or "" for the whole server."""
    account: str
    address: str
    details: bytes
    """A JSON object."""


_KIND = EntryKind("audit", AuditRecord)


def note(**details: object) -> None:
    """Add to the record of the call under way, if it is one that is audited."""
    if (notes := _notes.get()) is not None:
        notes.update(details)


def note_cancelled(changed: Iterable[Message | None]) -> None:
    """Count the submissions that a deletion has cancelled. Deleting plain messages is routine."""
    reasons = [m.outcome.reason for m in changed if m and m.outcome and m.is_submission]
    if Reason.CANCELLED in reasons and (notes := _notes.get()) is not None:
        notes["cancelled"] = notes.get("cancelled", 0) + reasons.count(Reason.CANCELLED)


class TakingNotes:
    """Inside `with`, `note` fills the dictionary that this gives."""

    def __enter__(self) -> dict[str, Any]:
        notes: dict[str, Any] = {}
        self._token = _notes.set(notes)
        return notes

    def __exit__(self, *_: object) -> None:
        _notes.reset(self._token)


class AuditTrail(Service):
    def __init__(self, catalogue: Catalogue, retention: float, clock: Clock) -> None:
        super().__init__(clock, {"Keeping the audit trail": self.run_once})
        self._catalogue, self._retention, self._numbers = catalogue, retention, itertools.count()
        self._unsaved: deque[Entry] = deque(maxlen=_MAX_UNSAVED)

    async def record(
        self, action: str, project: str, account: str, address: str, details: Mapping[str, Any]
    ) -> None:
        """The change has been made, so this never fails. In an outage it is stored later."""
        now = self.clock()
        brief = msgspec.json.encode({name: _brief(value) for name, value in details.items()})
        # The keys fall with time, so that a listing starts with the newest.
        moment, number = _LAST_MILLISECOND - int(now * 1000), ~next(self._numbers) & _LAST_NUMBER
        key = f"{moment:012x}{number:08x}{secrets.token_hex(4)}"
        entry = _KIND.entry(key, AuditRecord(now, action, project, account, address, brief))
        entry = replace(entry, group=project or None, due_at=now + self._retention)
        if not self._catalogue.down:
            with suppress(Unavailable):
                await self._save(entry)
                return
        log.warning("The audit record of %s by %s is not stored yet", action, quoted(account))
        self._unsaved.append(entry)

    async def page(
        self, project: str | None, marker: str, limit: int
    ) -> list[tuple[str, AuditRecord]]:
        """Records with their markers, the newest first."""
        if project is None:
            found = await self._catalogue.page(_KIND.name, "", marker, limit)
        else:
            found = await self._catalogue.group_page(_KIND.name, project, marker, limit)
        return [(entry.key, _KIND.read(entry)) for entry in found]

    async def erase_slice(self, project: str, spared_action: str) -> bool:
        """Remove some of the project's records. Returns False once there were none."""
        keys = []
        async for entry in self._catalogue.group(_KIND.name, project):
            if _KIND.read(entry).action != spared_action:
                keys.append(entry.key)
                if len(keys) == _AT_ONCE:
                    break
        await self._remove(keys)
        return bool(keys)

    async def run_once(self) -> bool:
        await self._save_unsaved()
        due = await self._catalogue.due(_KIND.name, _AT_ONCE)
        await self._remove([entry.key for entry in due])
        return bool(due)

    async def close(self) -> None:
        await super().close()
        with suppress(Unavailable):
            await self._save_unsaved()

    async def _save_unsaved(self) -> None:
        while self._unsaved:
            await self._save(self._unsaved[0])
            self._unsaved.popleft()

    async def _save(self, entry: Entry) -> None:
        await self._catalogue.edit(entry.kind, entry.key, lambda old: old or entry)

    async def _remove(self, keys: list[str]) -> None:
        await asyncio.gather(*(self._catalogue.remove(_KIND.name, key) for key in keys))


def _brief(value: object) -> object:
    text = msgspec.json.encode(value)
    if len(text) <= _MAX_DETAIL_BYTES:
        return value
    return text[:_MAX_DETAIL_BYTES].decode(errors="ignore") + "..."
