"""Reads settings from a TOML file, then the environment, then flags. The last one wins."""

import codecs
import difflib
import re
import tomllib
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, get_args

import msgspec
from msgspec import inspect

from checkerq.config.settings import Config, Section
from checkerq.errors import BadSetting, quoted
from checkerq.units import Unit

PREFIX = "CHECKERQ_"
# The commands and the tests read these, or Kubernetes sets them for a service named checkerq.
_NOT_SETTINGS = re.compile(r"CHECKERQ_(CONFIG|URL|KEY|PROJECT|TEST_.*|SERVICE_.*|PORT(_.*)?)")
_BARE_AMOUNT = re.compile(r"[\w. \t]+=\s*((?:[0-9.]{1,20} ?[A-Za-z]{1,3}){1,4})\s*(#.*)?")
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _declared(section: type[Section], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for field in msgspec.structs.fields(section):
        if isinstance(field.default, Section):
            yield from _declared(field.type, f"{prefix}{field.name}.")
        else:
            yield prefix + field.name, field.type


SETTINGS = dict(_declared(Config))
"""The type of each setting, by its dotted name."""
UNITS = {name: u for name, kind in SETTINGS.items() for u in get_args(kind) if isinstance(u, Unit)}
"""The unit of each setting that is a size or a duration."""
_SECTIONS = {name.rpartition(".")[0] for name in SETTINGS} - {""}
_VARIABLES = {PREFIX + name.replace(".", "_").upper(): name for name in SETTINGS}


def load(path: Path | None, environ: Mapping[str, str], flags: Mapping[str, object]) -> Config:
    values: dict[str, object] = {}
    for source in (_from_file(path), _from_environment(environ), _from_flags(flags)):
        given = dict(source)
        if "data" in given:
            # `store` normally wins over `data`, but --data must override a store in the file.
            values.pop("store", None)
        values |= given
    nested: dict[str, Any] = {}
    for name, value in values.items():
        *sections, key = name.split(".")
        table = nested
        for section in sections:
            table = table.setdefault(section, {})
        table[key] = value
    return msgspec.convert(nested, Config)


def _from_file(path: Path | None) -> Iterator[tuple[str, object]]:
    if path is None:
        return
    for name, value in _flatten(_read(path)):
        if name in _SECTIONS:
            raise BadSetting(f"{path}: {name} must be a section, written [{name}].")
        if name not in SETTINGS:
            hint = _hint(name, [*SETTINGS, *_SECTIONS])
            raise BadSetting(f"{path}: unknown setting {quoted(name)}.{hint}")
        yield name, _checked(name, value, f"{path}: {name}", strict=True)


def _from_environment(environ: Mapping[str, str]) -> Iterator[tuple[str, object]]:
    for variable, text in environ.items():
        if not variable.startswith(PREFIX) or _NOT_SETTINGS.fullmatch(variable):
            continue
        if variable not in _VARIABLES:
            raise BadSetting(f"Unknown setting {quoted(variable)}.{_hint(variable, _VARIABLES)}")
        name = _VARIABLES[variable]
        yield name, _checked(name, text.strip(), variable, strict=False)


def _from_flags(flags: Mapping[str, object]) -> Iterator[tuple[str, object]]:
    for name, value in flags.items():
        if value is not None:
            yield name, _checked(name, value, f"--{name.replace('_', '-')}", strict=False)


def _read(path: Path) -> dict[str, Any]:
    try:
        text = decode_text(path.read_bytes())
    except OSError as error:
        raise BadSetting(f"Cannot read {path}: {error.strerror}.") from None
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise BadSetting(f"{path}: line {line} is not UTF-8. Save the file as UTF-8.") from None
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise BadSetting(f"{path} is not valid TOML: {error}.{_advice(text, error)}") from None


def _advice(text: str, error: Exception) -> str:
    """Names mistakes that look right in an editor, such as a pasted no-break space."""
    if place := re.search(r"line (\d+), column (\d+)", str(error)):
        line = text.split("\n")[int(place[1]) - 1]
        found = line[int(place[2]) - 1 :][:1]
        if not found.isascii():
            return f" Retype the {unicodedata.name(found, 'character').lower()} there."
        if bare := _BARE_AMOUNT.fullmatch(line):
            return f' Put a size or a duration in quotes: "{bare[1]}".'
    return ""


def decode_text(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32 text, and turn every kind of line ending into a newline."""
    encoding = next((name for bom, name in _BOMS if data.startswith(bom)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    return re.sub("\r+\n?", "\n", data.decode(encoding))


def _flatten(table: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    for key, value in table.items():
        if isinstance(value, dict) and prefix + key in _SECTIONS:
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _checked(name: str, value: object, where: str, *, strict: bool) -> object:
    kind = inspect.type_info(SETTINGS[name])
    if isinstance(kind, inspect.VarTupleType) and isinstance(value, str):
        value = [item.strip() for item in value.split(",") if item.strip()]
    try:
        return msgspec.convert(_as_number(value, UNITS.get(name)), SETTINGS[name], strict=strict)
    except msgspec.ValidationError:
        # Text settings can hold passwords, so the message repeats only a number's value.
        found = f", not {value!r:.60}" if isinstance(kind, inspect.IntType) else ""
        hint = f" It may be written as {UNITS[name].example}." if name in UNITS else ""
        raise BadSetting(f"{where} must be {_expected(kind)}{found}.{hint}") from None


def _as_number(value: object, unit: Unit | None) -> object:
    if unit is not None and isinstance(value, str):
        with suppress(ValueError):
            return unit.parse(value)
    return value


def _expected(kind: inspect.Type) -> str:
    if isinstance(kind, inspect.IntType):
        return f"a whole number from {kind.ge} to {kind.le}"
    if isinstance(kind, inspect.LiteralType):
        return f"one of {', '.join(map(str, kind.values))}"
    if isinstance(kind, inspect.VarTupleType):
        return f"a list in which each item is {_expected(kind.item_type)}"
    if isinstance(kind, inspect.BoolType):
        return "true or false"
    return "text that is not empty" if getattr(kind, "min_length", None) else "text"


def _hint(name: str, known: Iterable[str]) -> str:
    misplaced = [other for other in known if other.rpartition(".")[2] == name.rpartition(".")[2]]
    close = misplaced or difflib.get_close_matches(name, list(known), n=1, cutoff=0.7)
    return f" Did you mean {close[0]}?" if close else ""
