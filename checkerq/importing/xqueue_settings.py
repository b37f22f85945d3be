"""Reads XQueue's settings from YAML, JSON or Python. Python is parsed, and never run."""

import ast
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import msgspec
import yaml

from checkerq.config.loading import decode_text
from checkerq.errors import BadSetting


class Database(msgspec.Struct, rename="upper", frozen=True):
    engine: str = "django.db.backends.sqlite3"
    name: str = "xqueue.sqlite"
    host: str | None = None
    port: int | str | None = None
    user: str | None = None
    password: str | int | None = None
    options: dict[str, Any] = {}


class Settings(msgspec.Struct, rename="upper", frozen=True):
    """The settings that matter here, with XQueue's defaults."""

    databases: dict[str, Database] = {}
    users: dict[str, str | int] | None = None
    xqueues: dict[str, str | None] = {}
    media_root: str = ""
    requests_basic_auth: Any = None
    submission_processing_delay: float = 1
    """In minutes."""


_NAMES = Settings.__struct_encode_fields__


def read(paths: Iterable[Path]) -> tuple[Settings, list[str]]:
    """A later file wins. Also returns where a setting is computed, and so could not be read."""
    values: dict[str, Any] = {}
    unread: list[str] = []
    for path in paths:
        try:
            text = decode_text(path.read_bytes())
            if path.suffix == ".py":
                unread += [f"{path}, line {line}" for line in _assign_all(text, values)]
            else:
                values |= _mapping(path, text)
        except OSError as error:
            raise BadSetting(f"Cannot read {path}: {error.strerror}.") from None
        except (ValueError, SyntaxError, yaml.YAMLError, RecursionError) as error:
            # The parser's own message may quote a line that holds a password.
            mark = getattr(error, "problem_mark", None)
            line = mark.line + 1 if mark else getattr(error, "lineno", None)
            raise BadSetting(f"Cannot parse {path}{f', line {line}' if line else ''}.") from None
    try:
        return msgspec.convert({n: values[n] for n in _NAMES if n in values}, Settings), unread
    except msgspec.ValidationError as error:
        raise BadSetting(f"In XQueue's settings: {error}.") from None


def _mapping(path: Path, text: str) -> dict[str, Any]:
    found = msgspec.json.decode(text) if path.suffix == ".json" else yaml.safe_load(text)
    if not isinstance(found, dict):
        raise BadSetting(f"{path} must hold XQueue's settings by name, such as DATABASES.")
    return found


def _assign_all(source: str, values: dict[str, Any]) -> list[int]:
    """Apply the module's plain assignments. Returns the lines of those that are not plain."""
    unread = []
    for statement in ast.parse(source).body:
        if any(isinstance(n, ast.Name) and n.id in _NAMES for n in ast.walk(statement)):
            try:
                _assign(statement, values)
            except (ValueError, TypeError, LookupError, AttributeError):
                unread.append(statement.lineno)
    return unread


def _assign(statement: ast.stmt, values: dict[str, Any]) -> None:
    match statement:
        case ast.Assign([ast.Name(name)], value):
            values[name] = ast.literal_eval(value)
        case ast.Assign([ast.Subscript(table, key)], value):
            _table(table, values)[ast.literal_eval(key)] = ast.literal_eval(value)
        case ast.Expr(ast.Call(ast.Attribute(table, "update"), [value], [])):
            _table(table, values).update(ast.literal_eval(value))
        case _:
            raise ValueError


def _table(node: ast.expr, values: dict[str, Any]) -> Any:
    match node:
        case ast.Name(name):
            return values.setdefault(name, {})
        case ast.Subscript(outer, key):
            return _table(outer, values).setdefault(ast.literal_eval(key), {})
    raise ValueError
