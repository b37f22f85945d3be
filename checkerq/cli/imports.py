"""Imports at start-up what requests would otherwise import, while every other request waited."""

import importlib

from checkerq import telemetry
from checkerq.storage import import_drivers

_IMPORTED_ON_FIRST_USE = (
    "encodings.idna",
    "jsonschema",
)


def import_everything() -> None:
    for name in _IMPORTED_ON_FIRST_USE:
        importlib.import_module(name)
    import_drivers()
    telemetry.meters()
