"""Cuts JSON that holds very many values into small documents, which are then handled one by one.

A parser keeps the interpreter lock until it has finished, even on a thread, and its objects can
take 25 times as much memory as their text.
"""

import heapq
import io
import re
from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import groupby, pairwise
from typing import Any, NamedTuple

MANY_VALUES = 50_000
PIECE_BYTES = 16 << 10
# The second choice passes over a run of simple lists and objects in one step.
_TEXT_OR_BRACKET = re.compile(rb'"[^"]*"|(?:[\[{][^"\[\]{}]*[\]}],?)+|([\[{])|([\]}])')


@dataclass
class Container:
    """A list or an object that was cut."""

    is_object: bool
    start: int
    end: int = 0
    key: bytes = b""
    """Its name in the object that holds it, as JSON."""
    parts: "list[bytes | Container]" = field(default_factory=list)
    """In order: documents of its own kind that hold some members, and members that were cut."""


class Format(NamedTuple):
    """How `rewrite` reads JSON, and what it writes."""

    load: Callable[[bytes], Any]
    dump: Callable[[Any], bytes]
    ends: Callable[[bool, int], tuple[bytes, bytes]]
    """What surrounds an object (if True) or a list, with this many members."""
    comma: bytes = b""
    colon: bytes = b""
    sorts_keys: bool = False
    """Only for a format that writes JSON with no tab or line break."""


def has_many_values(data: bytes) -> bool:
    if len(data) <= MANY_VALUES or _marks(data) <= MANY_VALUES:
        return False
    masked, count, in_text = _without_escapes(data), 0, 0
    for start in range(0, len(masked), PIECE_BYTES):
        between_quotes = masked[start : start + PIECE_BYTES].split(b'"')
        count += _marks(b"".join(between_quotes[in_text::2]))
        if count > MANY_VALUES:
            return True
        in_text = (in_text + len(between_quotes) - 1) % 2
    return False


def cut(data: bytes) -> Container:
    """`data` must be a list or an object whose syntax has been checked."""
    masked = _without_escapes(data)
    start = len(data) - len(data.lstrip())
    root = Container(data[start] == ord("{"), start)
    inside, start = [root], start + 1

    def add_members(end: int) -> None:
        if members := data[start:end].strip(b", \t\r\n"):
            inside[-1].parts.append((b"{%b}" if inside[-1].is_object else b"[%b]") % members)

    while inside:
        end = _next_comma(masked, start)
        closing, opening = _unmatched_brackets(masked, start, end)
        for at in closing:
            add_members(at)
            start = inside.pop().end = at + 1
        for at in opening:
            inner, key_start = Container(data[at] == ord("{"), at), at
            if inside[-1].is_object:
                key_end = masked.rindex(b'"', start, at)
                key_start = masked.rindex(b'"', start, key_end)
                inner.key = data[key_start : key_end + 1]
            add_members(key_start)
            inside[-1].parts.append(inner)
            inside.append(inner)
            start = at + 1
        add_members(end)
        start = end
    return root


def build(container: Container, load: Callable[[bytes], Any]) -> Any:
    """The whole value."""
    value: Any = {} if container.is_object else []
    for part in container.parts:
        if isinstance(part, bytes):
            (value.update if container.is_object else value.extend)(load(part))
        elif container.is_object:
            value[load(part.key)] = build(part, load)
        else:
            value.append(build(part, load))
    return value


def rewrite(data: bytes, form: Format) -> bytes:
    """The same as `form.dump(form.load(data))`."""
    return _rewrite(cut(data), form) if has_many_values(data) else form.dump(form.load(data))


def _rewrite(container: Container, form: Format) -> bytes:
    members, count = bytearray(), 0
    of_object = _sorted_members if form.sorts_keys else _object_members
    for text, more in (of_object if container.is_object else _list_members)(container, form):
        members += form.comma + text if count else text
        count += more
    head, tail = form.ends(container.is_object, count)
    return b"".join((head, members, tail))


def _list_members(container: Container, form: Format) -> Iterator[tuple[bytes, int]]:
    for part in container.parts:
        if isinstance(part, bytes):
            yield _without_ends(form.load(part), form)
        else:
            yield _rewrite(part, form), 1


def _object_members(container: Container, form: Format) -> Iterator[tuple[bytes, int]]:
    # A repeated key keeps its first place and its last value. Only such keys are held in memory.
    hashes = [array("q", sorted(map(hash, piece))) for piece in _pieces(container, form)]
    repeated = {one for one, following in pairwise(heapq.merge(*hashes)) if one == following}
    last = {
        key: _written(value, form)
        for piece in (_pieces(container, form) if repeated else ())
        for key, value in piece.items()
        if hash(key) in repeated
    }
    for part, piece in zip(container.parts, _pieces(container, form), strict=True):
        if isinstance(part, bytes) and repeated.isdisjoint(map(hash, piece)):
            yield _without_ends(piece, form)
            continue
        for key, value in piece.items():
            if text := last.pop(key, None) if hash(key) in repeated else _written(value, form):
                yield form.dump(key) + form.colon + text, 1


def _sorted_members(container: Container, form: Format) -> Iterator[tuple[bytes, int]]:
    def lines(piece: dict[str, Any]) -> io.BytesIO:
        members = ((form.dump(key), _written(piece[key], form)) for key in sorted(piece))
        return io.BytesIO(b"".join(b"%b\t%b\n" % member for member in members))

    def key_of(line: bytes) -> Any:
        return form.load(line[: line.index(b"\t")])

    # Each piece is sorted by itself and kept as text. Of a repeated key, the last value counts.
    merged = heapq.merge(*map(lines, _pieces(container, form)), key=key_of)
    for _, (*_, line) in groupby(merged, key_of):
        yield line[:-1].replace(b"\t", form.colon), 1


def _pieces(container: Container, form: Format) -> Iterator[dict[str, Any]]:
    for part in container.parts:
        yield form.load(part) if isinstance(part, bytes) else {form.load(part.key): part}


def _without_ends(members: list[Any] | dict[str, Any], form: Format) -> tuple[bytes, int]:
    head, tail = form.ends(isinstance(members, dict), len(members))
    return form.dump(members).removeprefix(head).removesuffix(tail), len(members)


def _written(value: object, form: Format) -> bytes:
    return _rewrite(value, form) if isinstance(value, Container) else form.dump(value)


def _marks(data: bytes) -> int:
    return data.count(b",") + data.count(b"[") + data.count(b"{")


def _without_escapes(data: bytes) -> bytes:
    """A copy of the same length, in which every quotation mark starts or ends a text."""
    return data.replace(b"\\\\", b"__").replace(b'\\"', b"__")


def _next_comma(masked: bytes, start: int) -> int:
    """The first comma outside any text that is at least one piece away, or else the end."""
    at = start + PIECE_BYTES
    while (comma := masked.find(b",", at)) >= 0:
        if masked.count(b'"', start, comma) % 2 == 0:
            return comma
        start = at = masked.index(b'"', comma) + 1
    return len(masked)


def _unmatched_brackets(masked: bytes, start: int, end: int) -> tuple[list[int], list[int]]:
    closing: list[int] = []
    opening: list[int] = []
    for found in _TEXT_OR_BRACKET.finditer(masked, start, end):
        if (kind := found.lastindex) == 1:
            opening.append(found.start())
        elif kind and opening:
            opening.pop()
        elif kind:
            closing.append(found.start())
    return closing, opening
