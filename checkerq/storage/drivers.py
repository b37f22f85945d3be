"""Finds the driver for a store URI."""

from collections.abc import Callable, Mapping

from stevedore import DriverManager, NamedExtensionManager

from checkerq.clock import Clock
from checkerq.errors import BadSetting, quoted
from checkerq.storage.base import Store

NAMESPACE = "checkerq.storage"

Driver = Callable[[str, Mapping[str, object], Clock], Store]
"""Takes a URI, options and a clock. It raises BadSetting for bad ones, and does no I/O."""


def open_store(uri: str, clock: Clock, options: Mapping[str, object] | None = None) -> Store:
    """Build the store that `uri` names. It connects on first use."""
    return _driver(uri)(uri, options or {}, clock)


def _driver(uri: str) -> Driver:
    scheme, separator, _ = uri.partition("://")
    # An entry point's name cannot hold "+", so "mongodb+srv" goes to "mongodb".
    name = scheme.partition("+")[0].lower()
    # With no names given nothing is imported, so only the driver in use costs memory.
    points = NamedExtensionManager(NAMESPACE, names=[]).list_entry_points()
    installed = sorted({point.name for point in points})
    if not separator or name not in installed:
        found = f"the unknown scheme {quoted(scheme)}" if separator else "no scheme"
        schemes = ", ".join(f"{known}://" for known in installed)
        raise BadSetting(f"The store URI has {found}. Use one of: {schemes}.")
    driver: Driver = DriverManager(NAMESPACE, name).driver
    return driver
