"""Describes what users may depend on: commands, settings, routes and public Python names.

A description has three levels: a group (such as a command), its members (such as flags), and
the facts about each member (such as its default).
"""

from typing import Any

Facts = dict[str, Any]
Members = dict[str, Facts]
Surface = dict[str, Members]


def stated(**facts: Any) -> Facts:
    """Leaves out the facts that are None or False, to keep the record short."""
    return {name: fact for name, fact in facts.items() if fact is not None and fact is not False}
