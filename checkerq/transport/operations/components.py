"""Rewrites schemas in the form that client generators read best, and collects the named ones."""

from checkerq.validation import NAME, Definition

_TYPE_NAMES: dict[type, str] = {str: "string", bool: "boolean", type(None): "null"}


class Components:
    def __init__(self) -> None:
        self.schemas: dict[str, Definition] = {}

    def publish(self, schema: Definition, place: str = "") -> Definition:
        """The schema, with each named part replaced by a reference.

        An object or an enum with no name of its own is named after its `place` in a named schema.
        Otherwise a generator would number it.
        """
        schema, types = dict(schema), _types(schema)
        is_class = "object" in types or ("enum" in schema and "string" in types)
        if "title" in schema:
            # Here a title completes an error message, but a generator would name a class after it.
            title = schema.pop("title")
            schema.setdefault("description", f"{title[0].upper()}{title[1:]}.")
        if len(types) > 1 and (is_class or "enum" in schema):
            return {"anyOf": [self.publish(_only(kind, schema), place) for kind in types]}
        if len(types) == 1:
            schema["type"] = types[0]
        if "array" in types:
            schema.setdefault("items", {})
        name = schema.pop(NAME, place if is_class else "")
        self._publish_parts(schema, name or place)
        if not name:
            return schema
        if self.schemas.setdefault(name, schema) != schema:
            raise ValueError(f"Two different schemas are named {name}.")
        return {"$ref": f"#/components/schemas/{name}"}

    def _publish_parts(self, schema: Definition, place: str) -> None:
        if "properties" in schema:
            schema["properties"] = {
                field: self.publish(rule, place + field.title().replace("_", ""))
                for field, rule in schema["properties"].items()
            }
        for keyword in ("items", "additionalProperties"):
            if isinstance(schema.get(keyword), dict):
                schema[keyword] = self.publish(schema[keyword], place and f"{place}Item")
        if "anyOf" in schema:
            schema["anyOf"] = [self.publish(choice) for choice in schema["anyOf"]]


def _types(schema: Definition) -> list[str]:
    """The types that it allows. Some generators need them even for an enum."""
    if "type" in schema:
        return [schema["type"]] if isinstance(schema["type"], str) else schema["type"]
    return list(dict.fromkeys(_TYPE_NAMES[type(value)] for value in schema.get("enum", ())))


def _only(kind: str, schema: Definition) -> Definition:
    if kind == "null":
        return {"type": "null"}
    choices = {"enum": [v for v in schema["enum"] if v is not None]} if "enum" in schema else {}
    return {**schema, "type": kind, **choices}
