"""Reads from a result the few facts that marks need. They are stored as the message's summary."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar

import msgspec

from checkerq import documents
from checkerq.errors import Invalid, quoted
from checkerq.model import Message, Record, Status

T = TypeVar("T")
Number = int | float

STORED_BYTES = 2 << 10
"""What a summary may spend on the numbers of a result, and again on its tests."""
PRIVATE = "private"
COST_PER_BYTE = 8
"""Reading a result takes this many times as long as parsing it."""

_MAX_NAME = 200
_FIELDS = ("score", "max_score", "tests")
_ITEM_NAMES = ("name", "split")
_PASSED = {"passed", "pass", "accepted", "ok", "success"}


class Facts(Record, frozen=True):
    numbers: dict[str, Number] = msgspec.field(default_factory=dict)
    """Each number by its path, such as "splits.test.accuracy"."""
    tests: dict[str, bool] = msgspec.field(default_factory=dict)
    """Whether each test passed."""
    more_numbers: bool = False
    more_tests: bool = False


class Score(Record, frozen=True):
    public: Facts = Facts()
    private: Facts = Facts()

    @property
    def value(self) -> Number | None:
        return self.public.numbers.get("score")

    @property
    def out_of(self) -> Number | None:
        return self.public.numbers.get("max_score")

    def seen_by(self, *, staff: bool) -> Facts:
        if not staff:
            return self.public
        public, private = self.public, self.private
        return Facts(
            public.numbers | private.numbers,
            public.tests | private.tests,
            public.more_numbers or private.more_numbers,
            public.more_tests or private.more_tests,
        )


_NONE = Score()
_decode = msgspec.msgpack.Decoder(Score).decode


def of(message: Message) -> Score:
    """A result that the first storage format stored has no summary, and is read if it is loaded."""
    if message.summary:
        return _decode(message.summary)
    outcome = message.outcome
    if outcome and outcome.body and (outcome.status or message.status) is Status.SUCCEEDED:
        return read(outcome.body, None)
    return _NONE


def summarise(result: bytes, private: bytes | None, wanted: str | None) -> bytes:
    return msgspec.msgpack.encode(read(result, private, wanted))


def read(
    result: bytes, private: bytes | None, wanted: str | None = None, room: int = STORED_BYTES
) -> Score:
    """The numbers that fit the name `wanted` are kept first."""
    value = documents.abridged(result, _FIELDS)
    public = _facts({"score": value} if _is_number(value) else value, "", wanted, room)
    if private is None:
        return Score(public)
    return Score(public, _facts(documents.abridged(private, _FIELDS), PRIVATE, wanted, room))


def find(numbers: Mapping[str, Number], name: str) -> Number | None:
    """The number with this path. Steps may be left out of it, if that leaves only one value."""
    if name in numbers:
        return numbers[name]
    found = {path: number for path, number in numbers.items() if _fits(name, path)}
    if len(set(found.values())) > 1:
        raise Invalid(
            f"by: {quoted(name)} fits several numbers. Name one: {listed(found)}.",
            code="ambiguous_number",
        )
    return next(iter(found.values()), None)


def listed(paths: Iterable[str]) -> str:
    *first, last = sorted(paths, key=len)[:11] or ["none"]
    return ", ".join([*first, "and more" if len(first) == 10 else last])


def _fits(name: str, path: str) -> bool:
    if not path.endswith("." + name.rpartition(".")[2]):
        return False
    steps = iter(path.split("."))
    return all(step in steps for step in name.split("."))


def _facts(value: Any, root: str, wanted: str | None, room: int) -> Facts:
    listed_tests = value.get("tests") if isinstance(value, dict) else None
    of_tests = f"{root}.tests.".removeprefix(".")
    # Each test's own numbers would fill every summary, and hardly anyone ranks by them.
    skips_tests = bool(listed_tests) and wanted is None
    found = list(_numbers({**value, "tests": None} if skips_tests else value, root))
    first = [
        (path, number)
        for path, number in found
        if path in _FIELDS or (wanted and (path == wanted or _fits(wanted, path)))
    ]
    others = (item for item in found if not item[0].startswith(of_tests))
    numbers = _within(room, [*first, *others], 10)
    tests = dict(_tests(listed_tests)) if isinstance(listed_tests, list) else {}
    kept = _within(room, tests.items(), 3)
    return Facts(numbers, kept, skips_tests or len(numbers) < len(found), len(kept) < len(tests))


def _numbers(value: object, root: str) -> Iterator[tuple[str, Number]]:
    """Those nearest to the top come first."""
    waiting = deque([(root, value)])
    while waiting:
        path, value = waiting.popleft()
        if len(path) > _MAX_NAME:
            continue
        if _is_number(value):
            yield path, _storable(value)
        elif isinstance(value, dict | list):
            steps = value.items() if isinstance(value, dict) else map(_named_item, enumerate(value))
            waiting += ((f"{path}.{step}" if path else step, inner) for step, inner in steps)


def _named_item(numbered: tuple[int, Any]) -> tuple[str, Any]:
    index, item = numbered
    names = (item.get(field) for field in _ITEM_NAMES) if isinstance(item, dict) else ()
    return next((name for name in names if name and isinstance(name, str)), str(index)), item


def _tests(listed_tests: list[Any]) -> Iterator[tuple[str, bool]]:
    seen: set[str] = set()
    for index, test in enumerate(listed_tests):
        if isinstance(test, dict) and (passed := _passed(test)) is not None:
            name = _named_item((index + 1, test))[0][:_MAX_NAME]
            yield f"{name} ({index + 1})" if name in seen else name, passed
            seen.add(name)


def _passed(test: Mapping[str, Any]) -> bool | None:
    """Graders say it in several ways. None if this one does not say, or the test was skipped."""
    for field in ("status", "verdict", "passed", "correct"):
        if isinstance(said := test.get(field), bool):
            return said
        if isinstance(said, str):
            return None if said.lower() == "skipped" else said.lower() in _PASSED
    if _is_number(test.get("score")) and _is_number(test.get("max_score")):
        return bool(test["score"] >= test["max_score"])
    return None


def _within(room: int, items: Iterable[tuple[str, T]], value_bytes: int) -> dict[str, T]:
    kept: dict[str, T] = {}
    for name, value in items:
        if name not in kept:
            if (room := room - len(name.encode()) - value_bytes) < 0:
                break
            kept[name] = value
    return kept


def _is_number(value: object) -> bool:
    return (type(value) is int and abs(value) < 1e308) or (
        type(value) is float and math.isfinite(value)
    )


def _storable(number: Any) -> Number:
    """MessagePack has no integers beyond 64 bits."""
    return number if abs(number) < 2**63 else float(number)
