"""Writes marks as JSON, or as CSV that a spreadsheet opens safely."""

import asyncio
import codecs
import csv
import io
import re
import time
import unicodedata
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from typing import Any, TypeVar

import msgspec

from checkerq.grading.marks import Mark, Request
from checkerq.grading.view import State

T = TypeVar("T")
Gradebook = AsyncIterator[tuple[str, dict[str, Mark]]]

_CHUNK_BYTES = 32 << 10
_STARTS_A_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r\n]")
_MAY_BE_CONVERTED = re.compile(r"\d|^\s*(true|false)\s*$", re.IGNORECASE)
"""Excel may read such text as a number, a date or a truth value."""
_SAFE_IN_FORMULA = re.compile(r'[^";\x00-\x1f]{1,127}')
"""No character may end the string or the cell. Excel's limit on a string is 255 UTF-16 units."""


def file_name(queue: str) -> str:
    return "-".join([*re.findall(r"\w+", queue), "marks.csv"])


def marks_json(rows: AsyncIterator[Mark], request: Request, queue: str) -> AsyncIterator[bytes]:
    return _json({"queue": queue, **_terms(request)}, rows, _document)


def gradebook_json(rows: Gradebook, requests: Mapping[str, Request]) -> AsyncIterator[bytes]:
    def document(row: tuple[str, dict[str, Mark]]) -> dict[str, Any]:
        return {"owner": row[0], "queues": {name: _document(m) for name, m in row[1].items()}}

    return _json({"queues": list(requests)}, rows, document)


def marks_csv(
    rows: AsyncIterator[Mark], request: Request, *, ranked: bool, for_excel: bool
) -> AsyncIterator[bytes]:
    columns = ["rank"] * ranked + ["owner"] + ["value"] * (request.by is not None)
    columns += ["score", "max_score", "state", "submitted", "submissions"]
    columns += ["ungraded"] * request.best + ["id"]

    def cells(mark: Mark) -> Iterable[object]:
        when = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(mark.submitted))
        special = {"submitted": when, "owner": _name(mark.owner, for_excel)}
        return (special.get(name, getattr(mark, name)) for name in columns)

    return _csv(columns, rows, cells)


def gradebook_csv(
    rows: Gradebook, requests: Mapping[str, Request], *, for_excel: bool
) -> AsyncIterator[bytes]:
    def cell(mark: Mark | None, request: Request) -> object:
        """An empty cell means that nothing was submitted, so any other lack shows the state."""
        if mark is None:
            return None
        number = mark.score if request.by is None else mark.value
        return number if mark.state is State.SUCCESS and number is not None else mark.state

    def cells(row: tuple[str, dict[str, Mark]]) -> Iterable[object]:
        scores = (cell(row[1].get(name), request) for name, request in requests.items())
        return [_name(row[0], for_excel), *scores]

    return _csv(["owner", *(_name(queue, for_excel) for queue in requests)], rows, cells)


class _Formula:
    """Text such as 007, written as ="007" so that Excel keeps it as it is."""

    def __init__(self, text: str) -> None:
        self._text = text

    def __str__(self) -> str:
        return f'="{self._text}"'


def _name(name: str, for_excel: bool) -> str | _Formula:
    at_risk = for_excel and _MAY_BE_CONVERTED.search(name)
    return _Formula(name) if at_risk and _SAFE_IN_FORMULA.fullmatch(name) else name


def _terms(request: Request) -> dict[str, Any]:
    terms = {"pick": "best" if request.best else "latest"}
    order = "asc" if request.ascending else "desc"
    return terms if request.by is None else terms | {"by": request.by, "order": order}


def _document(mark: Mark) -> dict[str, Any]:
    return {**msgspec.to_builtins(mark), "submitted": int(mark.submitted)}


def _json(
    head: Mapping[str, object], rows: AsyncIterator[T], document: Callable[[T], object]
) -> AsyncIterator[bytes]:
    start = msgspec.json.encode({**head, "marks": []}).removesuffix(b"]}")
    return _chunks(start, rows, lambda row: msgspec.json.encode(document(row)), b",", b"]}")


def _csv(
    header: Iterable[object], rows: AsyncIterator[T], cells: Callable[[T], Iterable[object]]
) -> AsyncIterator[bytes]:
    # Without the byte order mark, Excel reads the file in the computer's own code page.
    return _chunks(codecs.BOM_UTF8 + _line(header), rows, lambda row: _line(cells(row)), b"", b"")


def _line(cells: Iterable[object]) -> bytes:
    line = io.StringIO()
    csv.writer(line).writerow(_as_text(c) if isinstance(c, str) else c for c in cells)
    return line.getvalue().encode()


def _as_text(cell: str) -> str:
    """Put an apostrophe before what a spreadsheet would run as a formula.

    Where lists are separated by semicolons or tabs, Excel starts a new cell after each of those.
    """
    return "".join(
        f"'{part}" if _STARTS_A_FORMULA.match(unicodedata.normalize("NFKC", part)) else part
        for part in re.split(
            r"(?<=.[;\t\n])|(?<=^;)", cell.replace("\0", "\ufffd"), flags=re.DOTALL
        )
    )


async def _chunks(
    start: bytes, rows: AsyncIterator[T], write: Callable[[T], bytes], between: bytes, end: bytes
) -> AsyncIterator[bytes]:
    chunk, separator = bytearray(start), b""
    async for row in rows:
        chunk += separator + write(row)
        separator = between
        if len(chunk) >= _CHUNK_BYTES:
            yield bytes(chunk)
            chunk.clear()
            await asyncio.sleep(0)
    yield bytes(chunk + end)
