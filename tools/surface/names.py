"""The public Python names of docs/architecture.md, with their members and signatures."""

import ast
import enum
import inspect
import pkgutil
import textwrap
from collections.abc import Iterator
from typing import Any

import msgspec

from tools.surface import Facts, Members, Surface, stated

# These are public as far as their `__all__` goes. Without one, all that they define is public.
MODULES = (
    "checkerq.client",
    "checkerq.errors",
    "checkerq.model",
    "checkerq.storage.engine",
    "checkerq.storage.engine.rows",
    "checkerq.worker",
)
SINGLE_NAMES = (
    "checkerq.grading.ProblemType",
    "checkerq.storage.engine.tables.ReadyScan",  # A driver is given these, and reads their fields.
    "checkerq.storage.sqlite.open_tables",
)
_NOT_CONSTRUCTED_BY_USERS = {"checkerq.client.Lease"}
_SPECIAL_METHODS = {"__add__", "__call__", "__enter__", "__exit__", "__iter__", "__sub__"}


def describe(*, with_imports: bool = False) -> Surface:
    """`with_imports` also finds a name that was moved and is now imported into its old module."""
    surface: Surface = {}
    for path in (*SINGLE_NAMES, *(p for m in MODULES for p in _exports(m, with_imports))):
        surface |= describe_name(path, pkgutil.resolve_name(path))
    return surface


def describe_name(path: str, value: Any) -> Surface:
    if not inspect.isclass(value):
        return {f"{path}()": _parameters(value)} if callable(value) else {path: {}}
    surface = {path: dict(sorted(_members(value)))}
    for name, facts in surface[path].items():
        if facts["kind"] == "method":
            surface[f"{path}.{name}()"] = _parameters(getattr(value, name))
    if not (issubclass(value, enum.Enum) or path in _NOT_CONSTRUCTED_BY_USERS):
        is_record = issubclass(value, msgspec.Struct | tuple)
        surface[f"{path}()"] = _parameters(value if is_record else value.__init__)
    return surface


def _exports(path: str, with_imports: bool) -> Iterator[str]:
    module = pkgutil.resolve_name(path)
    homes = "checkerq." if with_imports else path
    defined = [
        name
        for name, value in vars(module).items()
        if not name.startswith("_") and getattr(value, "__module__", "").startswith(homes)
    ]
    return (f"{path}.{name}" for name in getattr(module, "__all__", defined))


def _members(cls: type) -> Iterator[tuple[str, Facts]]:
    if issubclass(cls, enum.Enum):
        for name, member in cls.__members__.items():
            yield name, stated(kind="member", value=member.value)
        return
    own = [base for base in cls.__mro__ if _package(base) == _package(cls)]
    declared = {name for base in own for name in inspect.get_annotations(base)}
    names = declared.union(*map(vars, own), *map(_assigned_to_self, own))
    fields = msgspec.structs.fields(cls) if issubclass(cls, msgspec.Struct) else ()
    renamed = {field.name: field.encode_name for field in fields if field.encode_name != field.name}
    for name in names:
        if name.startswith("_") and name not in _SPECIAL_METHODS:
            continue
        value = getattr(cls, name, None)
        # Every subclass must supply these, so a new one breaks the subclasses that exist.
        unset = inspect.isabstract(cls) and name in declared and not hasattr(cls, name)
        facts = stated(
            kind="method" if inspect.isroutine(value) else "attribute",
            asynchronous=inspect.iscoroutinefunction(value),
            required=unset or getattr(value, "__isabstractmethod__", False),
            value=value if isinstance(value, str) else None,
            stored_as=renamed.get(name),
        )
        yield name, facts
    if issubclass(cls, BaseException):
        for base in cls.__mro__[1:-2]:
            yield f"caught as {base.__name__}", {"kind": "base"}


def _package(cls: type) -> str:
    return cls.__module__.split(".")[0]


def _assigned_to_self(cls: type) -> set[str]:
    """Attributes that only instances have. They can be found only in the source."""
    return {
        node.attr
        for method in vars(cls).values()
        if inspect.isfunction(method) and method.__code__.co_filename == inspect.getfile(cls)
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(method))))
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and ast.unparse(node.value) == "self"
    }


def _parameters(function: Any) -> Members:
    members: Members = {}
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    # The engine may pass any parameter of an abstract method, so a driver must accept them all.
    abstract = getattr(function, "__isabstractmethod__", False)
    for position, parameter in enumerate(parameters, 1):
        if parameter.kind is parameter.VAR_POSITIONAL:
            members["*"] = {}
        elif parameter.kind is parameter.VAR_KEYWORD:
            members["**"] = {}
        elif not parameter.name.startswith("_"):
            optional = parameter.default is not parameter.empty
            members[parameter.name] = stated(
                position=None if parameter.kind is parameter.KEYWORD_ONLY else position,
                positional_only=parameter.kind is parameter.POSITIONAL_ONLY,
                required=abstract or not optional,
                default=repr(parameter.default) if optional else None,
            )
    return members
