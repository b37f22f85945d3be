"""Query parameters, declared as a schema and checked like a body."""

import re
from collections.abc import Mapping
from typing import Any

from checkerq.transport.shared.request import Request
from checkerq.validation import Definition, Schema, fields

BOOLEAN: Definition = {"type": "boolean"}

_INTEGER = re.compile(r"-?[0-9]{1,60}")
_DECIMAL = re.compile(r"-?[0-9]{1,60}\.[0-9]{1,60}")
_BOOLEANS = {"true": True, "false": False}


class Query:
    """Parameters that are not declared are ignored."""

    def __init__(self, **parameters: Definition) -> None:
        self.parameters: Mapping[str, Definition] = parameters
        self._schema = Schema(fields(parameters))
        self._defaults = {name: p["default"] for name, p in parameters.items() if "default" in p}

    def read(self, req: Request) -> Mapping[str, Any]:
        if not req.query_string:
            return self._defaults
        given = {
            name: _typed(value, self.parameters[name]["type"])
            for name, value in req.params.items()
            if name in self.parameters
        }
        if given:
            self._schema.check(given)
        return self._defaults | given


def default(definition: Definition, value: object) -> Definition:
    return {**definition, "default": value}


def _typed(value: str | list[str], kind: str) -> object:
    """Converts to the declared type. If that fails, the text is kept and the schema refuses it."""
    if kind == "array":
        repeats = [value] if isinstance(value, str) else value
        return [item.strip() for items in repeats for item in items.split(",") if item.strip()]
    text = value if isinstance(value, str) else value[-1]
    if kind == "boolean":
        return _BOOLEANS.get(text.lower(), text)
    if kind != "string" and _INTEGER.fullmatch(text):
        return int(text)
    return float(text) if kind == "number" and _DECIMAL.fullmatch(text) else text
