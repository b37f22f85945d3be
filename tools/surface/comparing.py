"""Finds the changes that would break something written for an earlier release."""

from collections.abc import Iterator
from typing import Any

from tools.surface import Facts, Surface


def breaks(released: Surface, today: Surface) -> list[str]:
    """One line for each incompatible change. Optional additions are compatible."""
    return list(_breaks(released, today))


def _breaks(released: Surface, today: Surface) -> Iterator[str]:
    for group, members in released.items():
        if group not in today:
            yield f"{group} is gone"
            continue
        for name, facts in members.items():
            if name not in today[group]:
                yield f"{group}: {name} is gone"
                continue
            for fact in sorted(facts.keys() | today[group][name].keys()):
                old, new = facts.get(fact), today[group][name].get(fact)
                if old != new and not _may_change(fact, old, new, facts):
                    yield f"{group}: {name}: {fact} was {old!r} and is now {new!r}"
        for name, facts in today[group].items():
            if name not in members and facts.get("required"):
                yield f"{group}: {name} is new and required"


def _may_change(fact: str, old: Any, new: Any, released: Facts) -> bool:
    """`old` and `new` differ. None means that the fact is not stated."""
    match fact:
        case "required" | "positional_only":
            return new is None
        case "position" | "repeats":
            return old is None
        case "default":
            return old is None and "required" in released
        case "environment":
            return set(old or ()) <= set(new or ())
        case "choices":
            return new is None or (old is not None and set(old) <= set(new))
        case "min":
            return new is None or (old is not None and new < old)
        case "max":
            return new is None or (old is not None and new > old)
        case "type":
            return (old, new) == ("integer", "number")
    return False
