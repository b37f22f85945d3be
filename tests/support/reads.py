"""Counts the catalogue entries that a node's storage gives it."""

from collections import Counter


def count_entries(api, monkeypatch):
    """Returns a counter by kind. Keys that were read without their values count as "KIND keys"."""
    counts, tables = Counter(), api.node.store.pools.default.db.tables

    def counting(method):
        def read(*arguments):
            found = method(*arguments)
            counts.update(
                [f"{arguments[1]} keys"] * len(found)
                if isinstance(found, dict)
                else [entry.kind for entry in found]
            )
            return found

        return read

    for name in ("entries", "entry_range", "entry_group", "entry_sizes"):
        monkeypatch.setattr(tables, name, counting(getattr(tables, name)))
    return counts
