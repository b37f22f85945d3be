"""The operations on entries."""

from collections.abc import Collection

from msgspec.structs import astuple

from checkerq.model import Entry
from checkerq.storage.sqlite.base import SqliteBase

_ENTRY = ", ".join(f'"{column}"' for column in Entry.__struct_fields__)


class SqliteEntries(SqliteBase):
    def entries(self, scope: int, kind: str, keys: Collection[str]) -> list[Entry]:
        search = "entry_by_key WHERE scope = ? AND kind = ? AND key = ?"
        return [entry for key in keys for entry in self._entries(search, scope, kind, key)]

    def entry_range(
        self, scope: int, kind: str, after: str, before: str, limit: int
    ) -> list[Entry]:
        return self._entries(
            "entry_by_key WHERE scope = ? AND kind = ? AND key > ? AND key < ?"
            " ORDER BY key LIMIT ?",
            *(scope, kind, after, before, limit),
        )

    def count_entries(self, scope: int, kind: str, after: str, before: str) -> int:
        source = "entries_v2 WHERE scope = ? AND kind = ? AND key > ? AND key < ?"
        return self._count(source, None, scope, kind, after, before)

    def erase_entries(self, scope: int, kind: str, after: str, before: str) -> None:
        sql = "DELETE FROM entries_v2 WHERE scope = ? AND kind = ? AND key > ? AND key < ?"
        self._rows(sql, scope, kind, after, before)

    def entries_by_alias(self, kind: str, alias: str) -> list[Entry]:
        return self._entries("entry_by_alias WHERE kind = ? AND alias = ?", kind, alias)

    def entry_group(self, kind: str, group: str, after: str, limit: int) -> list[Entry]:
        return self._entries(
            'entry_by_group WHERE kind = ? AND "group" = ? AND key > ? ORDER BY key LIMIT ?',
            *(kind, group, after, limit),
        )

    def due_entries(self, kind: str, now: float, limit: int) -> list[Entry]:
        search = "entry_by_due WHERE kind = ? AND due_at <= ? ORDER BY due_at LIMIT ?"
        return self._entries(search, kind, now, limit)

    def entry_versions(self, scope: int) -> dict[tuple[str, str], int]:
        found = self._rows("SELECT kind, key, version FROM entries_v2 WHERE scope = ?", scope)
        return {(kind, key): version for kind, key, version in found}

    def swap_entry(self, old: Entry | None, new: Entry | None) -> None:
        if new is not None:
            places = ", ".join("?" * len(Entry.__struct_fields__))
            sql = f"INSERT OR REPLACE INTO entries_v2 ({_ENTRY}) VALUES ({places})"
            self._rows(sql, *astuple(new))
        elif old is not None:
            sql = "DELETE FROM entries_v2 WHERE scope = ? AND kind = ? AND key = ?"
            self._rows(sql, old.scope, old.kind, old.key)

    def entry_kinds(self, scope: int) -> list[str]:
        sql = (
            "SELECT min(kind) FROM entries_v2 INDEXED BY entry_by_key WHERE scope = ? AND kind > ?"
        )
        kinds: list[str] = []
        while kind := self._value(sql, scope, kinds[-1] if kinds else ""):
            kinds.append(kind)
        return kinds

    def entry_sizes(
        self, scope: int, kind: str, after: str, before: str, limit: int
    ) -> dict[str, int]:
        return self._pairs(
            "SELECT key AS name, length(value) AS number FROM entries_v2 INDEXED BY entry_by_key"
            " WHERE scope = ? AND kind = ? AND key > ? AND key < ? ORDER BY key LIMIT ?",
            *(scope, kind, after, before, limit),
        )

    def _entries(self, search: str, *values: object) -> list[Entry]:
        found = self._rows(f"SELECT {_ENTRY} FROM entries_v2 INDEXED BY {search}", *values)
        return [Entry(*row) for row in found]
