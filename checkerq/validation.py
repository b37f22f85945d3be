"""Checks values against JSON Schemas, and says in plain words what was wrong."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import jsonschema_rs
import msgspec

from checkerq.documents import Path, field_name
from checkerq.errors import Invalid, quoted
from checkerq.json_pieces import MANY_VALUES

Definition = dict[str, Any]

NAME = "x-name"

_NOUNS = {
    "array": "a list",
    "boolean": "true or false",
    "integer": "a whole number",
    "number": "a number",
    "object": "an object",
    "string": "text",
}
_BOUNDS = (
    ("minimum", "maximum", "from {} to {}", "of at least {}", "of at most {}", ""),
    ("minLength", "maxLength", "of {} to {}", "of at least {}", "of at most {}", " characters"),
    ("minItems", "maxItems", "of {} to {}", "of at least {}", "of at most {}", " items"),
    ("minProperties", "maxProperties", "of {} to {}", "of at least {}", "of at most {}", " fields"),
)
_EXPLAINED_RULES = {"type", "enum", *(name for bound in _BOUNDS for name in bound[:2])}


class Schema:
    def __init__(self, definition: Definition) -> None:
        self.definition = definition
        self._compiled = jsonschema_rs.Draft202012Validator(definition)
        self.names = tuple(definition.get("properties", ()))
        """The fields that it describes."""
        self.allows = self._compiled.is_valid

    def check(self, value: object, path: Path = ()) -> None:
        """Raise `Invalid`, naming the field and its limit, unless `value` fits."""
        try:
            if self.allows(value):
                return
            refused = True
        except (TypeError, ValueError):
            refused = False  # MessagePack has values that the compiled check cannot take.
        # It costs 10 MB, which the supervising process is spared. Workers import it as they start.
        from jsonschema import Draft202012Validator

        for error in Draft202012Validator(self.definition).iter_errors(value):
            raise Invalid(_explain(error, (*path, *error.absolute_path)))
        if refused:
            # jsonschema is less strict than the compiled check. For example, it lets NaN pass.
            fault = next(self._compiled.iter_errors(value))
            raise Invalid(_broken_rule((*path, *fault.instance_path), fault.schema_path[-1]))


def integer(low: int, high: int) -> Definition:
    return {"type": "integer", "minimum": low, "maximum": high}


def number(low: float, high: float) -> Definition:
    return {"type": "number", "minimum": low, "maximum": high}


def text(longest: int, shortest: int = 1) -> Definition:
    return {"type": "string", "minLength": shortest, "maxLength": longest}


def list_of(item: Definition, most: int, fewest: int = 1) -> Definition:
    return {"type": "array", "minItems": fewest, "maxItems": most, "items": item}


def secret(definition: Definition) -> Definition:
    """Mark a field as secret, so that no error message repeats its value."""
    return {**definition, "writeOnly": True}


def named(name: str, definition: Definition) -> Definition:
    """Give it a name in `/openapi.json`, and so in generated clients."""
    return {**definition, NAME: name}


def or_null(definition: Definition) -> Definition:
    types = definition["type"]
    if "null" in types:
        return definition
    choices = {"enum": [*definition["enum"], None]} if "enum" in definition else {}
    return {**definition, "type": [*_listed(types), "null"], **choices}


def fields(
    properties: Mapping[str, Definition], required: Sequence[str] = (), *, closed: bool = False
) -> Definition:
    """An object. A closed one refuses other fields, so that a misspelt one is not lost."""
    definition: Definition = {"type": "object", "properties": dict(properties)}
    if required:
        definition["required"] = list(required)
    if closed:
        definition["additionalProperties"] = False
    return definition


def _explain(error: Any, path: Path) -> str:
    schema, value = error.schema, error.instance
    if error.validator == "required":
        missing = next(name for name in schema["required"] if name not in value)
        return f"{field_name((*path, missing))} is required."
    if error.validator == "additionalProperties":
        known = schema.get("properties", {})
        unknown = next(name for name in value if name not in known)
        return f"{field_name((*path, unknown))} is not a known field. Use: {', '.join(known)}."
    known_rule = isinstance(schema, dict) and (
        error.validator in _EXPLAINED_RULES or "title" in schema
    )
    if known_rule and (expected := _expected(schema)):
        if schema.get("writeOnly"):
            return f"{field_name(path)} must be {expected}."
        return f"{field_name(path)} must be {expected}, not {_found(value)}."
    return _broken_rule(path, error.validator)


def _broken_rule(path: Path, rule: object) -> str:
    return f"{field_name(path)} does not fit its schema's {rule} rule."


def _expected(schema: Definition) -> str:
    if "title" in schema:
        return str(schema["title"])
    if "enum" in schema:
        return "one of " + ", ".join(str(choice) for choice in schema["enum"] if choice is not None)
    nouns = [_NOUNS[name] for name in _listed(schema.get("type", [])) if name in _NOUNS]
    words = " or ".join(nouns)
    for low, high, both, lower, upper, unit in _BOUNDS:
        if limits := [schema[name] for name in (low, high) if name in schema]:
            phrase = both if len(limits) == 2 else lower if low in schema else upper
            words += f" {phrase.format(*limits)}{unit}"
    return words if nouns else ""


def _found(value: object) -> str:
    if isinstance(value, str):
        return quoted(value) if len(value) <= 60 else f"{len(value)} characters"
    if isinstance(value, list):
        return f"a list of {len(value)}"
    if isinstance(value, dict):
        return f"an object with {len(value)} fields" if len(value) > 1 else "an object"
    if value is None or isinstance(value, bool | float):
        return json.dumps(value)
    if isinstance(value, int):
        return str(value) if abs(value) < 10**60 else "a far larger number"
    if isinstance(value, msgspec.Raw):
        return f"a list or an object with over {MANY_VALUES} values"
    return "binary data"


def _listed(types: str | list[str]) -> list[str]:
    return [types] if isinstance(types, str) else types
