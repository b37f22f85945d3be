"""Settings, with the values that they accept. Defaults are left out, because they may change."""

from collections.abc import Iterator

from msgspec import inspect

from tools.surface import Facts, Surface, stated


def describe() -> Surface:
    from checkerq.config import Config

    return {"settings": dict(_settings(inspect.type_info(Config), ""))}


def _settings(kind: inspect.Type, name: str) -> Iterator[tuple[str, Facts]]:
    if isinstance(kind, inspect.StructType):
        for field in kind.fields:
            yield from _settings(field.type, f"{name}.{field.encode_name}".lstrip("."))
    else:
        yield name, _facts(kind)


def _facts(kind: inspect.Type) -> Facts:
    match kind:
        case inspect.VarTupleType():
            item = _facts(kind.item_type)
            return item | {"type": f"list of {item['type']}"}
        case inspect.IntType():
            return stated(type="integer", min=kind.ge, max=kind.le)
        case inspect.FloatType():
            return stated(type="number", min=kind.ge, max=kind.le)
        case inspect.LiteralType():
            return stated(type="text", choices=list(kind.values))
        case inspect.StrType():
            return stated(type="text", min=kind.min_length, max=kind.max_length)
        case inspect.BoolType():
            return stated(type="boolean")
    raise TypeError(f"tools/surface/settings.py cannot describe a setting of the type {kind}.")
