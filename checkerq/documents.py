"""Parses JSON and MessagePack safely, and converts a stored body from one to the other."""

import codecs
import json
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

import msgpack
import msgspec

from checkerq.errors import Invalid, quoted
from checkerq.model import Encoding

Path = Sequence[object]

_decode_json = msgspec.json.Decoder().decode
_PLAIN_KEY = re.compile(r"[A-Za-z0-9_-]{1,40}")
_CONTAINERS = (dict, list)
_MSGPACK_INTEGERS = range(-(2**63), 2**64)
_MAX_DIGITS = 4300
"""The JSON decoder's own limit."""
_ONE_BRACKET = bytes.maketrans(b"{}", b"[]")
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))


def without_bom(data: bytes) -> bytes:
    return data.removeprefix(codecs.BOM_UTF8)


def parse(data: bytes, encoding: Encoding, max_nesting: int) -> Any:
    """Parse `data`. A body that is accepted here can later be read in either encoding."""
    try:
        if encoding is Encoding.JSON:
            value = _parse_json(data)
            if data.count(b"[") + data.count(b"{") > max_nesting:
                _check_json_depth(data, max_nesting)
        else:
            value = _parse_msgpack(data)
            _check_depth(value, max_nesting)
    except (RecursionError, msgpack.StackError):
        _too_deep(max_nesting)
    return value


def convert(body: bytes, source: Encoding, target: Encoding) -> bytes:
    """In JSON, binary is Base64 text. In MessagePack, integers past 64 bits are decimal text."""
    if source is target:
        return body
    if target is Encoding.JSON:
        return msgspec.json.encode(msgspec.msgpack.decode(body))
    packed: bytes = msgpack.packb(json.loads(body, parse_int=_portable_integer))
    return packed


def same_json(one: bytes, other: bytes) -> bool:
    """Whether two documents are equal, apart from spacing, escapes and the order of keys."""
    return one == other or canonical(_decode_json(one)) == canonical(_decode_json(other))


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
    except UnicodeDecodeError:
        return "The body is not UTF-8. Send JSON as UTF-8."
    except ValueError:
        pass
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


def _check_json_depth(data: bytes, limit: int) -> None:
    """Check the bytes that will be stored. Parsing drops the earlier values of a repeated key."""
    marks = data.replace(b"\\\\", b"").replace(b'\\"', b"").translate(_ONE_BRACKET, _NOT_STRUCTURE)
    outside_text = b"".join(marks.replace(b'""', b"").split(b'"')[::2])
    for _ in range(limit):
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
