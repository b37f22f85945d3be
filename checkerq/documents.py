"""Parses JSON and MessagePack safely, and converts a stored body from one to the other."""

import codecs
import json
import math
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cache, partial
from typing import Any, NoReturn

import msgpack
import msgspec

from checkerq import json_pieces
from checkerq.errors import Invalid, quoted
from checkerq.json_pieces import Container, Format, has_many_values
from checkerq.model import Encoding

Path = Sequence[object]

_decode_json = msgspec.json.Decoder().decode
_check_syntax = msgspec.json.Decoder(msgspec.Raw).decode
_split = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
_PLAIN_KEY = re.compile(r"[A-Za-z0-9_-]{1,40}")
_CONTAINERS = (dict, list)
_MSGPACK_INTEGERS = range(-(2**63), 2**64)
_MAX_DIGITS = 4300
"""The JSON decoder's own limit."""
KEPT_WHOLE_BYTES = 4096
"""`outline` drops no field from a document of up to this size."""
_SMALL_FIELD_BYTES = 64 << 10
_ONE_BRACKET = bytes.maketrans(b"{}", b"[]")
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))


def without_bom(data: bytes) -> bytes:
    return data.removeprefix(codecs.BOM_UTF8)


def parse(data: bytes, encoding: Encoding, max_nesting: int) -> Any:
    """Parse `data`. A body that is accepted here can later be read in either encoding."""
    try:
        if encoding is Encoding.JSON and has_many_values(data):
            value = json_pieces.build(_checked_pieces(data, max_nesting), _decode_json)
        elif encoding is Encoding.JSON:
            value = _parse_json(data)
            if data.count(b"[") + data.count(b"{") > max_nesting:
                _check_json_depth(data, max_nesting, max_nesting)
        else:
            value = _parse_msgpack(data)
            _check_depth(value, max_nesting)
    except (RecursionError, msgpack.StackError):
        _too_deep(max_nesting)
    return value


def outline(data: bytes, names: Collection[str], max_nesting: int | None = None) -> Any:
    """Parse JSON without building many objects. With `max_nesting`, refuse what `parse` does.

    Of an object, it keeps the named fields and the name of the first other one. A list or an
    object that holds very many values is left as `msgspec.Raw`.
    """
    if not has_many_values(data):
        value = parse(data, Encoding.JSON, max_nesting) if max_nesting else _decode_json(data)
        if isinstance(value, dict) and len(data) > KEPT_WHOLE_BYTES:
            return _named(value.items(), names)
        return value
    pieces = _checked_pieces(data, max_nesting) if max_nesting else json_pieces.cut(data)
    if not pieces.is_object:
        return msgspec.Raw(data)
    return {
        name: raw if raw is None or has_many_values(bytes(raw)) else _decode_json(raw)
        for name, raw in _named(_raw_fields(data, pieces), names).items()
    }


def abridged(data: bytes, names: Collection[str]) -> Any:
    """The value of checked JSON. Of one with very many values, only some small fields are kept.

    Those are the named ones, and the first of the others.
    """
    if not has_many_values(data):
        return _decode_json(data)
    pieces, kept, room = json_pieces.cut(data), {}, 4 * _SMALL_FIELD_BYTES
    for name, raw in _raw_fields(data, pieces) if pieces.is_object else ():
        size = len(name) + len(raw)
        fits = size <= _SMALL_FIELD_BYTES and (name in names or size <= room)
        if fits and not has_many_values(bytes(raw)):
            kept[name], room = _decode_json(raw), room - size
    return kept


def load(data: bytes) -> Any:
    """The whole value of JSON that has been checked before."""
    if has_many_values(data):
        return json_pieces.build(json_pieces.cut(data), _decode_json)
    return _decode_json(data)


def raw_field(data: bytes, name: str) -> bytes:
    """One field of a JSON object, exactly as it was sent."""
    return bytes(_field_decoder(name).decode(data).value)


def convert(body: bytes, source: Encoding, target: Encoding) -> bytes:
    """In JSON, binary is Base64 text. In MessagePack, integers past 64 bits are decimal text."""
    if source is target:
        return body
    if target is Encoding.JSON:
        return msgspec.json.encode(msgspec.msgpack.decode(body))
    return json_pieces.rewrite(body, _AS_MSGPACK)


def as_python_writes(data: bytes) -> bytes:
    """The same JSON, spelled as Python's json module would spell it."""
    return json_pieces.rewrite(data, _AS_PYTHON)


def same_json(one: bytes, other: bytes) -> bool:
    """Whether two documents are equal, apart from spacing, escapes and the order of keys."""
    return one == other or json_pieces.rewrite(one, _CANONICAL) == json_pieces.rewrite(
        other, _CANONICAL
    )


def canonical(value: object) -> bytes:
    return msgspec.json.encode(value, order="sorted")


def field_name(path: Path) -> str:
    """Names a place in a document, as in `messages[0].ttl`."""
    return "".join(map(_path_step, path)).removeprefix(".") or "The body"


def _path_step(step: object) -> str:
    if isinstance(step, int):
        return f"[{step}]"
    if isinstance(step, str) and _PLAIN_KEY.fullmatch(step):
        return f".{step}"
    return f"[{quoted(str(step), 40)}]"


def _named(fields: Iterable[tuple[str, Any]], names: Collection[str]) -> dict[str, Any]:
    kept, has_other = {}, False
    for name, value in fields:
        if name in names:
            kept[name] = value
        elif not has_other:
            kept[name], has_other = None, True
    return kept


def _raw_fields(data: bytes, pieces: Container) -> Iterator[tuple[str, msgspec.Raw]]:
    for part in pieces.parts:
        if isinstance(part, bytes):
            yield from _split(part).items()
        else:
            yield _decode_json(part.key), msgspec.Raw(memoryview(data)[part.start : part.end])


@cache
def _field_decoder(name: str) -> msgspec.json.Decoder[Any]:
    record = msgspec.defstruct("Field", [("value", msgspec.Raw)], rename={"value": name})
    return msgspec.json.Decoder(record)


def _checked_pieces(data: bytes, max_nesting: int) -> Container:
    def check(container: Container, levels: int) -> None:
        if levels < 1:
            _too_deep(max_nesting)
        for part in container.parts:
            if isinstance(part, bytes):
                _decode_json(part)
                _check_json_depth(part, max_nesting, levels)
            else:
                _decode_json(part.key or b"0")
                check(part, levels - 1)

    try:
        _check_syntax(data)
        check(pieces := json_pieces.cut(data), max_nesting)
    except RecursionError:
        _too_deep(max_nesting)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise Invalid(_not_json(error), code="malformed") from None
    return pieces


def _parse_json(data: bytes) -> Any:
    try:
        return _decode_json(data)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise Invalid(_why_not_json(data, error), code="malformed") from None


def _why_not_json(data: bytes, error: Exception) -> str:
    # Some encoders write values that JSON does not allow, so the message names the field.
    try:
        for path, value in _leaves(json.loads(data.decode(), parse_int=len), ()):
            if isinstance(value, int) and value > _MAX_DIGITS:
                return f"{field_name(path)} must have at most {_MAX_DIGITS} digits."
            if isinstance(value, float) and not math.isfinite(value):
                return f"{field_name(path)} must be a finite number: JSON has no NaN or Infinity."
            if isinstance(value, str) and value.encode(errors="ignore").decode() != value:
                return f"{field_name(path)} holds half of a surrogate pair, which is not text."
    except ValueError as second:
        error = second if isinstance(second, UnicodeDecodeError) else error
    return _not_json(error)


def _not_json(error: Exception) -> str:
    if isinstance(error, UnicodeDecodeError):
        return "The body is not UTF-8. Send JSON as UTF-8."
    return f"The body is not valid JSON: {str(error).removeprefix('JSON is malformed: ')}."


def _leaves(value: object, path: Path) -> Iterator[tuple[Path, object]]:
    if isinstance(value, _CONTAINERS):
        for step, child in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _leaves(child, (*path, step))
    else:
        yield path, value


def _parse_msgpack(data: bytes) -> Any:
    try:
        value = msgpack.unpackb(data, strict_map_key=False, object_pairs_hook=_map)
        convert(data, Encoding.MSGPACK, Encoding.JSON)
    except msgpack.StackError:
        raise
    except (TypeError, msgspec.ValidationError, OverflowError):
        raise Invalid(
            "The body uses MessagePack that JSON readers could not be given: an extension "
            "type, or a map key that is not text, binary or a number.",
            code="malformed",
        ) from None
    except (ValueError, msgspec.DecodeError) as error:
        cause = "data follows the document" if isinstance(error, msgpack.ExtraData) else error
        raise Invalid(
            f"The body is not valid MessagePack: {str(cause) or 'unknown type byte'}.",
            code="malformed",
        ) from None
    return value


def _map(pairs: list[tuple[object, object]]) -> dict[object, object]:
    # A value under a repeated key would be stored without having been checked.
    found = dict(pairs)
    if len(found) < len(pairs):
        raise Invalid("The body has a MessagePack map that repeats a key.", code="malformed")
    return found


def _check_json_depth(data: bytes, limit: int, levels: int) -> None:
    """Check the bytes that will be stored. Parsing drops the earlier values of a repeated key."""
    marks = data.replace(b"\\\\", b"").replace(b'\\"', b"").translate(_ONE_BRACKET, _NOT_STRUCTURE)
    outside_text = b"".join(marks.replace(b'""', b"").split(b'"')[::2])
    for _ in range(levels):
        # Each pass takes off the innermost level.
        if not (outside_text := outside_text.replace(b"[]", b"")):
            return
    _too_deep(limit)


def _check_depth(value: object, limit: int) -> None:
    level = [value] if isinstance(value, _CONTAINERS) else []
    for _ in range(limit):
        level = [
            child
            for parent in level
            for child in (parent.values() if isinstance(parent, dict) else parent)
            if isinstance(child, _CONTAINERS)
        ]
        if not level:
            return
    _too_deep(limit)


def _too_deep(limit: int) -> NoReturn:
    raise Invalid(f"The body is nested more than {limit} levels deep.", code="too_deep") from None


def _portable_integer(digits: str) -> int | str:
    return int(digits) if len(digits) <= 20 and int(digits) in _MSGPACK_INTEGERS else digits


def _json_ends(is_object: bool, count: int) -> tuple[bytes, bytes]:
    return (b"{", b"}") if is_object else (b"[", b"]")


def _msgpack_ends(is_object: bool, count: int) -> tuple[bytes, bytes]:
    packer = msgpack.Packer()
    return (packer.pack_map_header if is_object else packer.pack_array_header)(count), b""


_AS_MSGPACK = Format(partial(json.loads, parse_int=_portable_integer), msgpack.packb, _msgpack_ends)
_AS_PYTHON = Format(json.loads, lambda value: json.dumps(value).encode(), _json_ends, b", ", b": ")
_CANONICAL = Format(_decode_json, canonical, _json_ends, b",", b":", sorts_keys=True)
