import asyncio

import msgspec
import pytest

from checkerq.errors import Conflict
from checkerq.model import Entry
from checkerq.storage.engine.entries import Entries
from checkerq.storage.engine.tables import UNFENCED, NotHere


async def put(entries, key, value=b"", kind="note", **fields):
    return await entries.edit(kind, key, lambda _: Entry(kind, key, value, **fields))


def keys(entries):
    return [entry.key for entry in entries]


@pytest.fixture
def catalogue(store):
    return store.catalogue


async def test_an_entry_is_stored_replaced_and_removed(catalogue):
    first = await put(catalogue, "$a.b\0", b"\0\xff", alias="x", group="g", due_at=1.5)
    assert await catalogue.get("note", first.key) == first
    assert await catalogue.get("other", first.key) is None
    second = await put(catalogue, first.key, b"two")
    assert await catalogue.get_many("note", [first.key, "missing"]) == [second]
    assert second.version != first.version
    assert await catalogue.by_alias("note", "x") == await catalogue.due("note", 9) == []
    assert await catalogue.edit("note", first.key, lambda _: None) is None
    assert await catalogue.get("note", first.key) is None


async def test_what_is_read_back_can_be_encoded(store, catalogue):
    pool, large = store.pools.default, 1 << 60
    await pool.create(large, fence=large)
    await put(catalogue, "a")
    found = [await pool.state(large), await catalogue.get("note", "a")]
    assert msgspec.json.decode(msgspec.json.encode(found))[0]["fence"] == large


async def test_racing_edits_all_count(connect):
    def add(old):
        return Entry("note", "n", (old.value if old else b"") + b"x")

    catalogues = [connect().catalogue for _ in range(3)]
    await asyncio.gather(*(c.edit("note", "n", add) for c in catalogues * 10))
    assert (await catalogues[0].get("note", "n")).value == b"x" * 30


async def test_an_edit_that_refuses_fails_alone(catalogue):
    def refuse(_):
        raise Conflict("No.")

    calls = put(catalogue, "a"), catalogue.edit("note", "b", refuse), put(catalogue, "c")
    results = await asyncio.gather(*calls, return_exceptions=True)
    assert list(map(type, results)) == [Entry, Conflict, Entry]
    assert keys(await catalogue.page("note", "", "", 9)) == ["a", "c"]


async def test_pages_keep_to_their_prefix_in_code_point_order(catalogue):
    inside = ["p/B", "p/a", "p/é", "p/\uffff", "p/\U0001f600"]
    await asyncio.gather(*(put(catalogue, key) for key in ["o/z", "q/a", *reversed(inside)]))
    assert keys(await catalogue.page("note", "p/", "", 9)) == inside
    assert keys(await catalogue.page("note", "p/", "B", 2)) == inside[1:3]


async def test_entries_are_found_by_alias_and_by_group(catalogue):
    names = [f"{n:03}" for n in range(205)]
    await asyncio.gather(*(put(catalogue, name, group="g", alias=f"@{name}") for name in names))
    await put(catalogue, "elsewhere", group="h")
    await put(catalogue, "unlike", kind="other", group="g", alias="@007")
    assert [entry.key async for entry in catalogue.group("note", "g")] == names
    assert keys(await catalogue.by_alias("note", "@007")) == ["007"]


async def test_entries_fall_due_earliest_first(catalogue, clock):
    for key, due_at in {"a": clock() + 1, "b": clock(), "c": 0.0, "d": None}.items():
        await put(catalogue, key, due_at=due_at)
    assert keys(await catalogue.due("note", 9)) == ["c", "b"]
    clock.advance(1)
    assert keys(await catalogue.due("note", 9)) == ["c", "b", "a"]
    assert keys(await catalogue.due("note", 1)) == ["c"]


async def test_a_queues_entries_are_its_own_and_are_fenced_and_purged_with_it(store):
    pool = store.pools.default
    await asyncio.gather(pool.create(1), pool.create(2))
    mine, theirs = Entries(pool.db, 1), Entries(pool.db, 2)
    kept = await put(theirs, "a", b"theirs")
    await put(mine, "a", b"mine")
    assert await store.catalogue.get("note", "a") is None

    await pool.set_fence(1, UNFENCED, 7)
    for call in (mine.get("note", "a"), put(mine, "b")):
        with pytest.raises(NotHere):
            await call

    await pool.drop(1)
    while await store.sweep():
        pass
    assert await pool.db.read(lambda tables: tables.entry_versions(1)) == {}
    assert await theirs.get("note", "a") == kept
