"""A dataclass that imports `dataclasses` only when it is first used as one.

That import is a quarter of the time that a job's interpreter takes to start, and most graders only
read their job's fields.
"""

from __future__ import annotations

from _thread import allocate_lock

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, Self, dataclass_transform
else:

    def dataclass_transform(**_):
        return lambda cls: cls


_LOCK = allocate_lock()


class _Generated:
    """Stands for an attribute that `dataclass` will give to the subclass."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type) -> Any:
        if owner is LazyDataclass:
            raise AttributeError(self._name)
        cls = next(cls for cls in owner.__mro__ if LazyDataclass in cls.__bases__)
        _make_dataclass(cls)
        made = vars(cls)[self._name]
        return made.__get__(instance, owner) if callable(made) else made


@dataclass_transform(kw_only_default=True, frozen_default=True)
class LazyDataclass:
    """A subclass is frozen, and takes its fields as keywords.

    Its repr leaves out private fields. A default that is a dict is copied for each instance.
    """

    if not TYPE_CHECKING:
        __init__, __repr__, __eq__, __hash__ = (_Generated() for _ in range(4))
        __setattr__, __delattr__ = _Generated(), _Generated()
        __dataclass_fields__, __dataclass_params__ = _Generated(), _Generated()

    @classmethod
    def _of(cls, **every_field: object) -> Self:
        """Make one without the import. Nothing is checked, and no default is filled in."""
        made = object.__new__(cls)
        vars(made).update(every_field)
        return made


def _make_dataclass(cls: type) -> None:
    from dataclasses import dataclass, field

    with _LOCK:
        if "__dataclass_fields__" in vars(cls):
            return
        for name in cls.__annotations__.keys() & vars(cls).keys():
            default, shown = vars(cls)[name], not name.startswith("_")
            if isinstance(default, dict):
                setattr(cls, name, field(default_factory=default.copy, repr=shown))
            else:
                setattr(cls, name, field(default=default, repr=shown))
        dataclass(cls, frozen=True, kw_only=True)
