"""Finds an owner's messages, and numbers them as they are posted."""

import unicodedata
from collections.abc import Iterable, Sequence
from operator import attrgetter

from msgspec.structs import replace

from checkerq.errors import Conflict
from checkerq.model import Listing, Message, canonical_owner
from checkerq.storage.engine.tables import Tables


class Overtaken(Conflict):
    """Its owner has posted since the message that a new one was meant to follow."""


def page(tables: Tables, uid: int, listing: Listing) -> list[Message]:
    """As `Tables.page`, for every spelling of the listing's owner."""
    if listing.owner is None or listing.owner.isascii():
        return tables.page(uid, listing)
    pages = [tables.page(uid, replace(listing, owner=o)) for o in _spellings(listing.owner)]
    found = [message for some in pages for message in some]
    return sorted(found, key=attrgetter("sequence"), reverse=listing.backwards)[: listing.limit]


def newest(tables: Tables, owners: Iterable[tuple[int, str]]) -> dict[tuple[int, str], Message]:
    """The newest message of each (queue uid, owner), by its canonical owner."""
    wanted = {(uid, spelling) for uid, owner in owners for spelling in _spellings(owner)}
    found = sorted(tables.newest_owned(wanted), key=attrgetter("sequence")) if wanted else []
    return {(m.queue_uid, canonical_owner(m.owner or "")): m for m in found}


def _spellings(owner: str) -> set[str]:
    """The forms in which the first storage format may have indexed this owner."""
    return {owner, canonical_owner(owner), unicodedata.normalize("NFD", owner)}


class Numberer:
    """Numbers the messages of one transaction, so that nobody has to count an owner's messages."""

    def __init__(self, tables: Tables, posts: Iterable[tuple[int, Message]]) -> None:
        self._newest = newest(tables, ((uid, m.owner) for uid, m in posts if m.owner))

    def admit(self, uid: int, drafts: Sequence[Message]) -> None:
        for draft in drafts:
            if draft.owner and draft.follows is not None:
                last = self._newest.get((uid, canonical_owner(draft.owner)))
                if draft.follows != (last.sequence if last else 0):
                    raise Overtaken("Its owner has posted another message at the same time.")

    def numbered(self, message: Message) -> Message:
        if not message.owner:
            return message
        owner = (message.queue_uid, canonical_owner(message.owner))
        last = self._newest.get(owner)
        # The first storage format has no numbers, so none can follow from its messages.
        known = last is None or last.number > 0
        number = (last.number if last else 0) + (not message.background) if known else 0
        self._newest[owner] = replace(message, number=number, follows=None)
        return self._newest[owner]
