"""Finds the driver for a store URI."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress

from stevedore import DriverManager, NamedExtensionManager

from checkerq.errors import BadSetting, quoted
from checkerq.storage.engine.tables import Tables

NAMESPACE = "checkerq.storage"

Driver = Callable[[str, Mapping[str, object]], Tables]
"""Takes a URI and options. It raises BadSetting for bad ones, and does no I/O."""

_ZAQAR_OPTIONS = {
    "max_attempts",
    "max_reconnect_attempts",
    "max_retry_jitter",
    "max_retry_sleep",
    "partitions",
    "reconnect_sleep",
}
"""Options of Zaqar's own driver. They are accepted and ignored, so that its scripts still work."""


def open_tables(uri: str, options: Mapping[str, object]) -> Tables:
    """Build the driver that `uri` names. It connects on first use."""
    for name in _ZAQAR_OPTIONS & options.keys():
        value = options[name]
        if isinstance(value, bool) or not isinstance(value, int | float) or value < 0:
            raise BadSetting(f"The option {name} must be a number, 0 or more.")
    try:
        return _driver(uri)(uri, {k: v for k, v in options.items() if k not in _ZAQAR_OPTIONS})
    except ValueError:
        # The original error is hidden because it may quote the URI and its password.
        raise BadSetting("The store URI is malformed.") from None


def import_drivers() -> None:
    """Import every driver now. One that cannot be loaded is reported when a URI names it."""
    for name in _installed():
        with suppress(BadSetting):
            _driver(f"{name}://")


def _installed() -> list[str]:
    # With no names given nothing is imported.
    points = NamedExtensionManager(NAMESPACE, names=[]).list_entry_points()
    return sorted({point.name for point in points})


def _driver(uri: str) -> Driver:
    found = re.match("([A-Za-z][A-Za-z0-9+.-]*)://", uri)
    scheme = found[1] if found else ""
    # An entry point's name cannot hold "+", so "mongodb+srv" goes to "mongodb".
    name = scheme.partition("+")[0].lower()
    if name not in (installed := _installed()):
        what = f"the unknown scheme {quoted(scheme)}" if scheme else "no scheme"
        schemes = ", ".join(f"{known}://" for known in installed)
        raise BadSetting(f"The store URI has {what}. Use one of: {schemes}.")
    try:
        driver: Driver = DriverManager(NAMESPACE, name).driver
    except Exception as error:
        raise BadSetting(f"The driver for {name}:// cannot be loaded: {error}") from None
    return driver
